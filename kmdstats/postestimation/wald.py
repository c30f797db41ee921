"""Wald statistics that do not depend on units, and the delta method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one
from kmdstats._utils.tolerances import INDEFINITE, SUM_ROUNDING
from kmdstats.errors import FormulaError
from kmdstats.fitting.diagnostics.methods import FEWER_RESTRICTIONS, LOST_VARIANCE
from kmdstats.residuals.derivatives import derivative


def trusted_variances(variances: Array, weights: Array, covariance: Array) -> Array:
    """``variances`` = diag(W V W′), with NaN and a warning where negative or mere rounding."""
    sizes = np.abs(weights) @ np.sqrt(np.abs(np.nan_to_num(covariance.diagonal())))
    if (lost := variances < SUM_ROUNDING * sizes**2).any():
        LOST_VARIANCE.warn(
            f"No standard error for {lost.sum():,} of {len(lost):,} combinations: the variance is "
            "zero, negative or lost to rounding. Centre any variable that lies far from zero, such "
            "as a year, before taking powers; under two-way clusters, use one-way ones."
        )
    return np.where(lost, np.nan, variances)


def wald_statistic(gaps: Array, covariance: Array) -> tuple[float, int]:
    """Return d′V⁻d and the rank of V, for the (m,) ``gaps`` d with the (m, m) ``covariance`` V.

    The generalised inverse is taken of the correlation matrix, so that the rank does not depend
    on the units of the restrictions.
    """
    if not np.isfinite(covariance).all():
        return np.nan, len(gaps)
    scale = nonzero_or_one(np.sqrt(np.abs(covariance.diagonal())))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    if values[0] < -INDEFINITE:
        LOST_VARIANCE.warn(
            "No Wald statistic: the covariance of the restrictions is not positive, as can happen "
            "under two-way clusters. Test fewer restrictions, or use one-way clusters."
        )
        return np.nan, len(gaps)
    kept = values > SUM_ROUNDING * len(gaps)
    if not kept.all():
        FEWER_RESTRICTIONS.warn(
            f"Only {kept.sum()} of the {len(gaps)} restrictions can be tested: the others repeat "
            "them, concern fixed parameters, outnumber the clusters, or are nearly collinear."
        )
    if not kept.any():
        return np.nan, len(gaps)
    return float(np.sum(((gaps / scale) @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())


def linearise(function: Callable[[Array], Array], params: Array) -> tuple[Array, Array]:
    """A vector function's value and (m, k) Jacobian at ``params``."""
    with np.errstate(all="ignore"):
        value = function(params)
    if not np.isfinite(value).all():
        raise FormulaError(
            "The expression is not finite at the estimates. Check for division by zero or the "
            "log of a negative number."
        )
    jacobian = np.zeros((len(value), len(params)))
    for row, index in np.ndindex(*jacobian.shape):
        # One element at a time, since their units may call for different steps.
        element = slice(row, row + 1)
        slope = derivative(lambda point: function(point)[element], params, index)  # noqa: B023
        jacobian[row, index] = slope.values[0]
    return value, jacobian
