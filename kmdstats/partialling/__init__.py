"""Controls and absorbed effects as a projection, and columns that it makes redundant."""
