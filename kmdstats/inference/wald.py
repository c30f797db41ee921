"""The Wald statistic of moments that are already on one scale."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from kmdstats._utils.arrays import Array
from kmdstats._utils.tolerances import SOLVE_ROUNDING
from kmdstats.gram.cholesky import pivoted_factor


def wald(gaps: Array, covariance: Array) -> float:
    """gaps′ covariance⁻¹ gaps; NaN where that is singular, as with more gaps than clusters."""
    if not (len(gaps) and np.isfinite(covariance).all() and covariance.diagonal().min() > 0):
        return np.nan
    factor, pivots = pivoted_factor(covariance, SOLVE_ROUNDING * covariance.diagonal().max())
    if len(pivots) < len(gaps):
        return np.nan
    return float(np.sum(solve_triangular(factor[pivots], gaps[pivots], lower=True) ** 2))
