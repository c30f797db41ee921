"""The Wald statistic of moments that are already on one scale."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats._utils.tolerances import SOLVE_ROUNDING


def wald(gaps: Array, covariance: Array) -> float:
    """gaps′ covariance⁻¹ gaps; NaN where that is singular, as with more gaps than clusters."""
    if not len(gaps) or not np.isfinite(covariance).all():
        return np.nan
    values, vectors = np.linalg.eigh(covariance)
    if values[0] <= SOLVE_ROUNDING * values[-1]:
        return np.nan
    return float(np.sum((gaps @ vectors) ** 2 / values))
