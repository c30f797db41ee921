"""Var(ρ | X), learned cautiously, since wrong weights cost more than none."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from kmdstats._utils.arrays import Array
from kmdstats._utils.split import summed
from kmdstats.estimation.efficient.first_stage import CURVE_EVIDENCE
from kmdstats.estimation.efficient.smoother import Smoother
from kmdstats.partialling.transform import Transform

#: The log likelihood that a variance function must add.
EVIDENCE = 2.0
#: Added to the squares, in units of their mean, so that tiny residuals do not dominate the logs.
OFFSET = 0.2
#: Over the geometric mean, so that a few rows with small residuals cannot carry the estimate.
LARGEST_WEIGHT = 20.0
#: The predicted logs are stretched by at most this factor.
LARGEST_SLOPE = 2.5


def _tilted_sums(squares: Array, logs: Array, slope: float) -> Array:
    tilted = squares * np.exp(-slope * logs)
    return np.array([tilted @ logs, tilted.sum()])


def _tilted_mean(slope: float, squares: Array, logs: Array) -> float:
    return float(np.divide(*summed(_tilted_sums, squares, logs, slope)))


def _best_slope(squares: Array, logs: Array) -> float:
    """The s that maximises the normal likelihood of the variances exp(s × ``logs``).

    For logs of mean zero, it makes their mean zero also under the weights squares / variances.
    """
    if _tilted_mean(0.0, squares, logs) <= 0:
        return 0.0
    if _tilted_mean(LARGEST_SLOPE, squares, logs) >= 0:
        return LARGEST_SLOPE
    # SciPy would keep the arrays of a closure until the cycle collector ran.
    return brentq(_tilted_mean, 0.0, LARGEST_SLOPE, args=(squares, logs), xtol=1e-9)


def variance_weights(smoother: Smoother, transform: Transform, residuals: Array) -> Array | None:
    """1 / Var(ρᵢ | Xᵢ) up to a factor, for (n, 1) transformed ``residuals``; None if constant.

    The log of the squared residuals is predicted from the other rows, like a first stage.
    """
    squares = transform.unweigh(residuals) ** 2
    target = smoother.annihilator(transform.weigh(np.log(squares / squares.mean() + OFFSET)))
    linear, curved = smoother.linear_and_curved(target, least_evidence=EVIDENCE)
    fit = curved if curved.evidence > linear.evidence + CURVE_EVIDENCE else linear
    if fit.evidence < EVIDENCE:
        return None
    logs = transform.unweigh(smoother.left_out(fit, target))[:, 0]
    logs = logs - logs.mean()
    # The offset flattens the logs, so their slope is restored.
    slope = _best_slope(squares[:, 0], logs)
    return np.exp(np.minimum(-slope * logs, np.log(LARGEST_WEIGHT)))
