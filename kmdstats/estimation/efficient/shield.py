"""The shield, which keeps controls that enter nonlinearly from biasing a curved instrument.

If z = p(w) + noise, any function of z is on average a function of p(w). Partialling a quartic
in p out of it leaves what has mean zero given w, as the linear instrument has. The same is done
for the index in w along which the noise fans out.
"""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array
from kmdstats.estimation.efficient.blocks import z_scores
from kmdstats.estimation.efficient.usable import explained
from kmdstats.estimation.projection import independent_span
from kmdstats.partialling.transform import Transform

DIRECTIONS = 3


def shield_columns(
    instruments: Array, controls: Array, covariates: Array, transform: Transform, exogenous: Array
) -> Array:
    """An orthonormal basis, free of the controls, the effects and the ``exogenous`` regressors.

    The first three are plain columns; ``covariates`` are the regressors that count as controls.
    """
    both, none = np.hstack([controls, covariates]), controls[:, :0]
    if not np.ptp(both, axis=0).any():
        return none
    within = transform.including(independent_span(covariates, transform))
    numbers = z_scores(instruments[:, ~explained(instruments, within)])
    if not numbers.shape[1]:
        return none
    centred, spreads = both - both.mean(axis=0), z_scores(within.unweigh(within(numbers)) ** 2)

    def leading(columns: Array, count: int) -> Array:
        """The main directions of the columns' linear prediction from the controls."""
        own = np.linalg.lstsq(transform(covariates), transform.weigh(columns), rcond=1e-9)[0]
        rest = transform.annihilator.basis.T @ transform.weigh(columns - covariates @ own)
        predictions = centred @ np.vstack([transform.to_controls @ rest, own])
        directions, sizes, _ = np.linalg.svd(predictions, full_matrices=False)
        return directions[:, :count][:, sizes[:count] > 1e-8 * np.sqrt(len(columns))]

    indices = np.hstack([leading(numbers, DIRECTIONS), leading(spreads, 1)])
    if not indices.shape[1]:
        return none
    powers = np.hstack([indices**2, indices**3, indices**4])
    return independent_span(powers, transform.including(exogenous))
