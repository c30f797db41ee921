"""The covariance of the scores if the errors' variance does not depend on the row."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from kmdstats._utils.arrays import Array
from kmdstats.estimation.estimate import Estimate


def classical_meat(estimate: Estimate) -> Array:
    """Σₑ Σ_f σₑ_f Bₑ′B_f, where Bₑ holds equation e's instruments and controls.

    In an index model the variance is the family's, times one dispersion that is estimated.
    """
    spread = estimate.problem.spread
    residuals = estimate.score_residuals / spread
    n, q = residuals.shape
    sigma = residuals.T @ residuals / n
    controls = estimate.problem.transform.annihilator.basis * spread
    cross = (estimate.instruments * spread).T @ controls
    products = np.block([[estimate.instrument_products(), cross], [cross.T, controls.T @ controls]])
    c = controls.shape[1]
    to_scores = [
        block_diag(mixing, np.eye(c, q * c, e * c)) if c else mixing
        for e, mixing in enumerate(estimate.mixing)
    ]
    pairs = np.ndindex(q, q)
    return np.sum(
        [sigma[e, f] * to_scores[e].T @ products @ to_scores[f] for e, f in pairs], axis=0
    )
