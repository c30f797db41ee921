"""Kernel minimum distance estimation and testing for statsmodels."""

from kmdstats.errors import KMDError, KMDWarning

__version__ = "0.1.0"
__all__ = ["KMDError", "KMDWarning"]
