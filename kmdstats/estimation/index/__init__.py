"""Models whose residual is a function of the outcome and of a linear index."""
