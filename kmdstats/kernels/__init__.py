"""Kernels k(A, B) on the conditioning variables. Multiply them with ``*``."""

from kmdstats.kernels.anchored import Distance, Indicator
from kmdstats.kernels.base import Kernel, Product
from kmdstats.kernels.categorical import SoftCategorical
from kmdstats.kernels.radial import Gaussian, Laplace, Matern

__all__ = [
    "Distance",
    "Gaussian",
    "Indicator",
    "Kernel",
    "Laplace",
    "Matern",
    "Product",
    "SoftCategorical",
]
