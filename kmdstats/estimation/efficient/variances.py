"""Var(ρ | X), learned cautiously, since wrong weights cost more than none."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar

from kmdstats._utils.arrays import Array
from kmdstats.estimation.efficient.first_stage import TOLL
from kmdstats.estimation.efficient.smoother import Smoother
from kmdstats.partialling.transform import Transform

#: The log likelihood that a variance function must add.
EVIDENCE = 2.0
#: Added to the squares, in units of their mean, so that tiny residuals do not dominate the logs.
OFFSET = 0.2
LARGEST_WEIGHT = 20.0


def variance_weights(smoother: Smoother, transform: Transform, residuals: Array) -> Array | None:
    """1 / Var(ρᵢ | Xᵢ) up to a factor, for (n, 1) transformed ``residuals``; None if constant."""
    squares = transform.unweigh(residuals) ** 2
    target = transform.weigh(np.log(squares / squares.mean() + OFFSET))
    straight, bent = smoother.straight_and_bent(target)
    fit = bent if bent.evidence > straight.evidence + TOLL else straight
    if fit.evidence < EVIDENCE:
        return None
    logs = transform.unweigh(smoother.left_out(fit, target))[:, 0]
    logs = logs - logs.mean()

    # The offset flattens the logs, so their slope is restored by the normal likelihood.
    def loss(slope: float) -> float:
        return float(np.mean(squares[:, 0] * np.exp(-slope * logs)))

    slope = minimize_scalar(loss, bounds=(0, 2.5), method="bounded", options={"xatol": 1e-9}).x
    return np.exp(np.minimum(-slope * logs, np.log(LARGEST_WEIGHT)))
