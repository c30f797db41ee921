"""How much the kernel's instruments say about each endogenous Jacobian column.

Let x̃ be the column's residual from a KMD fit on all the others, and K̃ be K projected off those.
Write N(a, b) for the mean of a′K̃b if a and b were pure noise: Σ K̃ᵢᵢaᵢbᵢ for independent rows.
Then F = x̃′K̃x̃ / N(v, v), and the diagonal biases the estimate by N(v, ρ) / x̃′K̃x̃.

The first-stage error v is x̃ less its fit on the conditioning variables, which leaves e, and less
the part of e that the instrument K̃x̃ predicts from the other rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, ones_beside, row_dots, side_by_side
from kmdstats._utils.tolerances import DERIVATIVE_NOISE
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import contract
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import independent_span
from kmdstats.inference.exogenous import exogenous_coordinates
from kmdstats.inference.feature_sums import feature_traces
from kmdstats.inference.identification.strength import Strength, correlation_in, signal_to_noise
from kmdstats.inference.specification.spectral import leading_features
from kmdstats.kernels.space import Space
from kmdstats.partialling.transform import Transform

#: Takes (n, m) columns, and gives the (m, m) means of their products through K if they were noise.
Traces = Callable[[Array], Array]
#: While x̃′K̃x̃ / N(x̃, x̃) is under this, the fit of x̃ may be all noise, and none of it is removed.
NO_SIGNAL = 1.2
#: An instrument is linear up to rounding if its curved part has less than this share of its
#: squares.
NO_CURVATURE = 1e-12
#: The correction for fitting the linear instruments at most halves the signal.
LEAST_SHARE_LEFT = 0.5


def linear_instruments(values: Array, space: Space) -> Array:
    """A constant, and those conditioning ``values`` of the ``space`` that act as numbers."""
    return side_by_side(
        [ones_beside(values), values[:, ~space.categorical | space.summary.two_valued]]
    )


@dataclass(frozen=True)
class Direction:
    """One endogenous parameter, along the whitened ``step`` c with c′Δc = 1.

    The arrays are (n, q): x̃, e, and the instrument's fit on the same ``linear`` count of
    columns as x̃'s. ``others`` is the bread of the other parameters.
    """

    step: Array
    others: Array
    regressor: Array
    error: Array
    explained: Array
    linear: int

    def mapped(self, matrix: Array) -> Direction:
        """With ``matrix`` times each of the (n, q) arrays."""
        arrays = (matrix @ array for array in (self.regressor, self.error, self.explained))
        regressor, error, explained = arrays
        return replace(self, regressor=regressor, error=error, explained=explained)


def _span_beyond_derivatives(instruments: Array, transform: Transform) -> Array:
    """`independent_span` of the `linear_instruments`, where M removes numerical derivatives.

    Those are inexact, and what they leave of an instrument that they span is no instrument.
    """
    centred = instruments - instruments.mean(axis=0)
    centred[:, 0] = instruments[:, 0]  # the constant
    lengths = column_norms(transform.weigh(centred))
    is_left = column_norms(transform(centred)) > DERIVATIVE_NOISE * lengths
    return independent_span(centred[:, is_left], transform)


def directions(estimate: KernelEstimate, exogenous: Array, instruments: Array) -> list[Direction]:
    """For each endogenous parameter, given the plain linear ``instruments``."""
    expansion = estimate.expansion
    transform = estimate.problem.transform
    endogenous = []
    known = [expansion.basis @ W for W in exogenous_coordinates(estimate, exogenous)]
    span = _span_beyond_derivatives if len(estimate.problem.model.start) else independent_span
    excluded = [span(instruments, transform.including(basis)) for basis in known]

    def fitted(columns: Array, *spans: list[Array]) -> Array:
        return side_by_side(
            [
                reduce(np.add, (B @ (column @ B) for B in bases))
                for column, *bases in zip(columns.T, *spans)
            ]
        )

    for row in expansion.to_params[~exogenous]:
        step = estimate.bread @ row / np.sqrt(row @ estimate.bread @ row)
        regressor = expansion.basis @ expansion.shift(step)
        regressor -= fitted(regressor, known)
        endogenous.append(
            Direction(
                step,
                estimate.bread - np.outer(step, step),
                regressor,
                regressor - fitted(regressor, excluded),
                fitted(estimate.instruments @ expansion.shift(step), known, excluded),
                max(basis.shape[1] for basis in excluded),
            )
        )
    return endogenous


def diagonal_traces(diagonal: Array) -> Traces:
    """`Traces` for independent rows."""
    return lambda columns: (columns.T * diagonal) @ columns


@dataclass(frozen=True)
class NoiseSums:
    """Sums over rows for one direction, which add up across partitions.

    ``noise`` is N among x̃, e, the instrument's curved part and ρ, and ``meat`` the covariance of
    the instrument's products with those four. ``sums`` holds the curved part's products with e
    and itself, the instrument's with itself and ρ, and the linear fit's with itself; last comes
    the variance of that fit's product with e.
    """

    noise: Array
    meat: Array
    sums: Array

    @classmethod
    def of(
        cls,
        direction: Direction,
        instruments: Array,
        loadings: Array,
        residuals: Array,
        traces: Traces,
        dependence: Dependence,
    ) -> NoiseSums:
        """Sum over the given rows, with the noise net of what the other columns fit."""
        instrument = instruments @ (loadings @ direction.step).T
        k = len(direction.step)
        curved = instrument - direction.explained
        columns = [direction.regressor, direction.error, curved, residuals]
        whole = sum(
            traces(side_by_side(list(equation))) for equation in zip(*(c.T for c in columns))
        )
        scores = side_by_side([contract(instruments, loadings, column) for column in columns])
        meat = dependence.covariance(scores).reshape(4, k, 4, k)
        pairs = [(curved, direction.error), (curved, curved), (instrument, instrument)]
        line = direction.regressor - direction.error
        products = [
            np.einsum("ij,ij", *pair) for pair in [*pairs, (instrument, residuals), (line, line)]
        ]
        products.append(dependence.covariance(row_dots(line, direction.error)[:, None])[0, 0])
        noise = whole - np.einsum("aibj,ij->ab", meat, direction.others)
        along = np.einsum("aibj,i,j->ab", meat, direction.step, direction.step)
        return cls(noise, along, np.array(products))

    def __add__(self, other: NoiseSums) -> NoiseSums:
        return NoiseSums(self.noise + other.noise, self.meat + other.meat, self.sums + other.sums)

    def strength(self, linear: int, n: int, used: int, clusters: list[int]) -> Strength:
        """Return the strength, after ``linear`` instruments and ``used`` other columns were fitted.

        The first-stage error is v = (1 − t)x̃ + t(e − bc), where c is the instrument's curved part
        and b the slope of e on c net of noise. The share t rises from 0 to 1 as the signal passes
        `NO_SIGNAL`. Directions are scaled to x̃′K̃x̃ = 1, so F is 1 / N(v, v) times the share of
        the degrees of freedom that are left.
        """
        if clusters == [2]:  # their noise cancels, so no signal can be told from it
            return Strength.of_one(0.0)
        agreement, curved, length, gradient, line, line_noise = self.sums
        predicted = np.clip(agreement - self.noise[1, 1], 0, max(agreement, 0))
        slope = predicted / curved if curved > NO_CURVATURE * length else 0.0
        removed_share = np.clip(signal_to_noise(1.0, self.noise[0, 0]) - NO_SIGNAL, 0, 1)
        mix = np.array(
            [[1 - removed_share, removed_share, -removed_share * slope, 0], [0, 0, 0, 1]]
        )
        covariance = mix @ self.noise @ mix.T
        # Fitting shrinks the noise, so the signal is scaled by the degrees of freedom left.
        units = min(clusters) if clusters else n - used
        share_left = (1 - used / n) * max(1 - removed_share * linear / units, LEAST_SHARE_LEFT)
        f = signal_to_noise(share_left, covariance[0, 0])
        combined = signal_to_noise(share_left, mix[0] @ self.meat @ mix[0])
        # As in Nagar's formula, two of the combined / f effective instruments cause no bias.
        diagonal_bias = covariance[0, 1] * max(1 - 2 * f / combined, 0)
        linear_f = 0.0
        if line and removed_share == 1:
            linear_f = signal_to_noise(line**2 * share_left / linear, line_noise)
        return Strength(
            f,
            correlation_in(covariance),
            float((gradient - diagonal_bias) / (np.sqrt(abs(self.meat[3, 3])) or np.inf)),
            combined,
            linear_f,
        )


def used_columns(estimate: KernelEstimate, exogenous: Array, n_nuisance: int) -> int:
    """The exogenous regressors of the largest equation, and ``n_nuisance`` controls and levels."""
    return n_nuisance + max(W.shape[1] for W in exogenous_coordinates(estimate, exogenous))


def _traces(estimate: KernelEstimate, dependence: Dependence) -> Traces:
    """Return N(a, b). Beyond a truncated factor, dependent rows count as independent."""
    gram = estimate.problem.gram
    if dependence.is_independent:
        return diagonal_traces(gram.diagonal())
    features = leading_features(estimate)
    within = partial(feature_traces, features, dependence=dependence)
    if features.complete:
        return within
    is_whole = features.rank == gram.features().rank
    beyond = diagonal_traces(
        gram.beyond_features() if is_whole else gram.diagonal() - features.diagonal()
    )
    return lambda columns: within(columns) + beyond(columns)


def kernel_strength(
    estimate: KernelEstimate,
    exogenous: Array,
    space: Space,
    dependence: Dependence,
    n_nuisance: int,
) -> list[Strength]:
    """For each parameter that is not ``exogenous``.

    The bias is that of wherever ``estimate`` stands, which may be the U-statistic's minimum.
    ``n_nuisance`` counts the controls and absorbed levels that are not nested in clusters.
    """
    if exogenous.all():
        return []
    expansion = estimate.expansion
    traces = _traces(estimate, dependence)
    rows = (estimate.instruments, expansion.loadings, expansion.residuals, traces, dependence)
    counts = (estimate.n, min(used_columns(estimate, exogenous, n_nuisance), estimate.n - 1))
    return [
        NoiseSums.of(direction, *rows).strength(direction.linear, *counts, dependence.clusters)
        for direction in directions(estimate, exogenous, linear_instruments(space.values, space))
    ]
