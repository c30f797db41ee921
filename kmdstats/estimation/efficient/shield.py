"""The shield, which keeps controls that enter nonlinearly from biasing a curved instrument.

If z = p(w) + noise, any function of z is on average a function of p(w). Partialling a quartic
in p out of it leaves what has mean zero given w, as the linear instrument has. The same is done
for the index in w along which the noise fans out.
"""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.efficient.blocks import z_scores
from kmdstats.estimation.efficient.usable import explained
from kmdstats.estimation.projection import independent_span
from kmdstats.partialling.transform import Transform

DIRECTIONS = 3


def shield_columns(
    instruments: Array, covariates: Array, transform: Transform, exogenous: Array
) -> Array:
    """An orthonormal basis, free of the controls, the effects and the ``exogenous`` regressors.

    The first two are plain columns; ``covariates`` are the regressors that count as controls.
    """
    none = instruments[:, :0]
    within = transform.including(independent_span(covariates, transform))
    numbers = z_scores(instruments[:, ~explained(instruments, within)])
    if not numbers.shape[1] or not within.partials:
        return none
    noise = within.unweigh(within(numbers))
    spreads = z_scores(noise**2)

    def leading(predictions: Array, count: int) -> Array:
        """The main directions of ``predictions`` from the controls and effects."""
        centred = predictions - predictions.mean(axis=0)
        directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        return directions[:, :count][:, sizes[:count] > 1e-8 * np.sqrt(len(centred))]

    means = leading(numbers - noise, DIRECTIONS)
    variances = leading(spreads - within.unweigh(within(spreads)), 1)
    indices = np.hstack([means, variances])
    if not indices.shape[1]:
        return none
    powers = np.hstack([indices**2, indices**3, indices**4])
    return independent_span(powers, transform.including(exogenous))
