"""The shield, which keeps controls that enter nonlinearly from biasing a curved instrument.

If z = p(w) + noise, any function of z is on average a function of p(w). Partialling a quartic
in p out of it leaves what has mean zero given w, as the linear instrument has. The same is done
for the index in w along which the noise fans out.
"""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array
from kmdstats.estimation.efficient.blocks import z_scores
from kmdstats.estimation.projection import independent_span
from kmdstats.partialling.transform import Transform

DIRECTIONS = 3


def shield_columns(
    instruments: Array, controls: Array, transform: Transform, exogenous: Array
) -> Array:
    """An orthonormal basis, free of the controls, the effects and the ``exogenous`` regressors.

    ``instruments`` and ``controls`` are the plain numeric columns.
    """
    numbers, none = z_scores(instruments), controls[:, :0]
    if not (controls.shape[1] and numbers.shape[1]):
        return none
    centred, spreads = (
        controls - controls.mean(axis=0),
        z_scores(transform.unweigh(transform(numbers)) ** 2),
    )

    def leading(columns: Array, count: int) -> Array:
        """The main directions of the columns' linear prediction from the controls."""
        slopes = transform.to_controls @ (transform.annihilator.basis.T @ transform.weigh(columns))
        directions, sizes, _ = np.linalg.svd(centred @ slopes, full_matrices=False)
        return directions[:, :count][:, sizes[:count] > 1e-8 * np.sqrt(len(columns))]

    indices = np.hstack([leading(numbers, DIRECTIONS), leading(spreads, 1)])
    if not indices.shape[1]:
        return none
    others = Transform(
        transform.root_weights, transform.annihilator.including(exogenous), transform.to_controls
    )
    return independent_span(np.hstack([indices**2, indices**3, indices**4]), others)
