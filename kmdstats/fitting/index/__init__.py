"""Counts and quantiles: models whose residual depends on the outcome and a linear index."""
