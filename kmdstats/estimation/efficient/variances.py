"""Var(ρ | X), learned cautiously, since wrong weights cost more than none."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar

from kmdstats._utils.arrays import Array
from kmdstats.estimation.efficient.first_stage import CURVE_EVIDENCE
from kmdstats.estimation.efficient.smoother import Smoother
from kmdstats.partialling.transform import Transform

#: The log likelihood that a variance function must add.
EVIDENCE = 2.0
#: Added to the squares, in units of their mean, so that tiny residuals do not dominate the logs.
OFFSET = 0.2
#: Over the geometric mean, so that a few rows with small residuals cannot carry the estimate.
LARGEST_WEIGHT = 20.0


def variance_weights(smoother: Smoother, transform: Transform, residuals: Array) -> Array | None:
    """1 / Var(ρᵢ | Xᵢ) up to a factor, for (n, 1) transformed ``residuals``; None if constant.

    The log of the squared residuals is predicted from the other rows, like a first stage.
    """
    squares = transform.unweigh(residuals) ** 2
    target = transform.weigh(np.log(squares / squares.mean() + OFFSET))
    linear, curved = smoother.linear_and_curved(target)
    fit = curved if curved.evidence > linear.evidence + CURVE_EVIDENCE else linear
    if fit.evidence < EVIDENCE:
        return None
    logs = transform.unweigh(smoother.left_out(fit, target))[:, 0]
    logs = logs - logs.mean()

    # The offset flattens the logs, so their slope is restored by the normal likelihood.
    def loss(slope: float) -> float:
        return float(np.mean(squares[:, 0] * np.exp(-slope * logs)))

    slope = minimize_scalar(loss, bounds=(0, 2.5), method="bounded", options={"xatol": 1e-9}).x
    return np.exp(np.minimum(-slope * logs, np.log(LARGEST_WEIGHT)))
