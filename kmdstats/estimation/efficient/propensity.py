"""Curves of the instruments' propensity, which keep nonlinear controls from biasing a curve.

Let z = p(w) + noise for the controls w. A linear instrument is net of p(w), but any other function
of z is on average a function of p(w), and so correlated with what the model misses of the controls.
Partialling a quartic in p out of it leaves what has about mean zero given w. The same is done for
the index in w along which the variance of the noise changes.
"""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, combined, side_by_side
from kmdstats._utils.split import by_rows
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK, PARTIALLED_OUT
from kmdstats.estimation.efficient.blocks import z_scores
from kmdstats.estimation.linear_terms import explained
from kmdstats.estimation.projection import independent_span, span_in_place
from kmdstats.partialling.transform import Transform

#: With many instruments, only this many principal components of their propensities get curves.
DIRECTIONS = 3


def _principal_components(predictions: Array, count: int) -> Array:
    """At most ``count`` leading directions of (n, d) ``predictions`` of standardised columns."""
    centred = predictions - predictions.mean(axis=0)
    squares, directions = (
        part[..., ::-1][..., :count] for part in np.linalg.eigh(centred.T @ centred)
    )
    floor = max(PARTIALLED_OUT**2 * len(centred), CROSS_PRODUCT_RANK * squares.max(initial=0.0))
    kept = squares > floor
    return combined(centred, directions[:, kept] / np.sqrt(squares[kept]))


def _powers(indices: Array) -> Array:
    """Their squares, cubes and fourth powers."""
    powers = np.empty((len(indices), 3 * indices.shape[1]), order="F")
    lower = indices
    for higher in np.hsplit(powers, 3):
        lower = np.multiply(lower, indices, out=higher)
    return powers


def _indices(instruments: Array, within: Transform) -> Array:
    """The leading directions of the instruments' fit on the controls, and that of their noise's."""
    numbers = z_scores(instruments[:, ~explained(instruments, within)])
    if not numbers.shape[1]:
        return numbers
    noise = within.unweigh(within(numbers))
    squares = z_scores(noise**2)
    means = _principal_components(numbers - noise, DIRECTIONS)
    variances = _principal_components(squares - within.unweigh(within(squares)), 1)
    return side_by_side([means, variances])


def propensity_curves(
    instruments: Array, covariates: Array, transform: Transform, exogenous: Array
) -> Array:
    """An orthonormal basis of the curves, free of the controls, the effects and ``exogenous``.

    ``instruments`` and ``covariates`` are plain columns; the latter are the regressors that count
    as controls. ``exogenous`` is an orthonormal basis of the transformed exogenous regressors.
    """
    within = transform.including(independent_span(covariates, transform))
    indices = _indices(instruments, within) if within.partials else instruments[:, :0]
    if not indices.shape[1]:
        return indices
    powers = by_rows(_powers, indices, width=3 * indices.shape[1])
    return span_in_place(powers, transform.including(exogenous))
