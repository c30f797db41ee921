"""Evaluate one term's Python expression on the data, and remember what it learned."""
