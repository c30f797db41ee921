"""Minimise Q, and take the efficient step."""
