"""The saved format and its files."""
