"""Covariances, Wald tests, specification tests and weak-identification tools."""
