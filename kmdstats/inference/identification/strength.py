"""The strength of given instruments: a robust F, and the effective F of 2SLS."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from kmdstats._utils.arrays import (
    Array,
    column_dots,
    column_norms,
    row_dots,
    side_by_side,
    symmetric_root,
)
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Estimate, contract
from kmdstats.estimation.projection import Projection, independent_span
from kmdstats.inference.covariances.sandwich import small_sample_factor, total_meat
from kmdstats.inference.identification.cancellation import without_cancelling

#: Staiger and Stock's (1997) rule of thumb: instruments with a smaller F are weak.
WEAK = 10.0
#: The F that is reported for a first stage without noise, in place of infinity.
LARGEST = 1e12


@dataclass(frozen=True)
class Strength:
    """What an endogenous parameter's first stage says of its Wald interval.

    ``f`` is signal over noise, ``correlation`` that of the noise with the residual, and ``bias``
    what the rows' own noise adds to the estimate, in standard errors. f may average over many
    instruments; ``combined`` is the F of the one combination that the estimate uses, and ``linear``
    that of a linear first stage. It ``ignores_clusters`` where no clustered F exists.
    """

    f: float
    correlation: float
    bias: float
    combined: float
    linear: float
    ignores_clusters: bool = False

    @classmethod
    def of_one(cls, f: float, correlation: float = 0.0, bias: float = 0.0) -> Strength:
        """Where the three F statistics are not told apart."""
        return cls(f, correlation, bias, f, f)


def signal_to_noise(signal: float, noise: float) -> float:
    """Return signal / |noise|, or `LARGEST` if that is smaller.

    Two-way clusters can give a negative variance, which then counts by its size.
    """
    return float(signal / max(abs(noise), signal / LARGEST))


def correlation_in(covariance: Array) -> float:
    """From a 2 × 2 ``covariance``; zero if either variance is."""
    scale = np.sqrt(abs(covariance[0, 0] * covariance[1, 1]))
    return float(np.clip(covariance[0, 1] / scale, -1, 1)) if scale else 0.0


@dataclass(frozen=True)
class Isolated:
    """One endogenous parameter, with two (n, q) arrays.

    ``instrument`` is the a that isolates it, scaled to a′g = 1. ``noise`` is the residual on the
    instruments of x̃, its column given the others.
    """

    name: str
    instrument: Array
    noise: Array

    def covariance(self, residuals: Array, dependence: Dependence) -> Array:
        """Of a′v and a′ρ."""
        scores = np.column_stack([row_dots(self.instrument, v) for v in (self.noise, residuals)])
        return dependence.covariance(scores)


def isolated_parameters(estimate: Estimate, exogenous: Array) -> Iterator[Isolated]:
    expansion = estimate.expansion
    names = estimate.problem.model.names
    lengths = estimate.instruments.T @ estimate.instruments
    for position in np.flatnonzero(~exogenous):
        isolating = estimate.mixing @ (expansion.to_params @ estimate.bread).T
        products = np.sum(
            isolating.transpose(0, 2, 1) @ lengths @ isolating[:, :, position, None], 0
        )[:, 0]
        instrument = estimate.instruments @ isolating[:, :, position].T
        regressor = expansion.basis @ (expansion.slopes @ products).T / products[position]
        yield Isolated(names[position], instrument, regressor - instrument / products[position])


def instrument_f(
    estimate: Estimate, exogenous: Array, dependence: Dependence
) -> dict[str, Strength]:
    """The robust F of each endogenous column on its own instrument, given the other columns.

    It is honest only for instruments that were not fitted to the rows' own noise.
    """

    def under(each: Isolated, dependence: Dependence) -> Strength:
        noise = dependence.restore(each.noise, estimate.problem.transform.annihilator)
        covariance = replace(each, noise=noise).covariance(estimate.score_residuals, dependence)
        return Strength.of_one(signal_to_noise(1.0, covariance[0, 0]), correlation_in(covariance))

    def residuals_of(columns: Array) -> Array:
        transform = estimate.problem.transform
        span = independent_span(transform.unweigh(estimate.instruments), transform)
        return transform.annihilator.including(span)(columns)

    strengths = {}
    for each in isolated_parameters(estimate, exogenous):
        usable = without_cancelling(each.instrument, each.noise, residuals_of, dependence)
        strengths[each.name] = replace(
            under(each, usable), ignores_clusters=usable is not dependence
        )
    return strengths


def effective_f(explained: float, noise_trace: float) -> float:
    """Montiel Olea and Pflueger's (2013) effective F, x̃′Px̃ / tr Var(Q′v).

    Q is an orthonormal basis of the excluded instruments, P = QQ′, and v is the first stage's
    error. The arguments are the numerator and the denominator.
    """
    return signal_to_noise(explained, noise_trace)


def _noise_traces(
    estimate: Estimate, gram: Projection, isolated: Isolated, dependence: Dependence, k: int
) -> tuple[float, float]:
    """The trace of the noise's covariance off the estimate's instruments, and its variance along a.

    Both have the small-sample factor for ``k`` parameters.
    """
    n = estimate.n

    def variances(scores: Array) -> Array:
        return total_meat(dependence.meats(scores), n, k).diagonal()

    noise = isolated.noise
    errors = [noise[:, [e]] for e in np.flatnonzero(column_norms(noise))]
    parts = gram.hat()
    basis = next(parts).columns
    used = contract(estimate.instruments, estimate.mixing @ symmetric_root(estimate.bread), noise)
    # Each call sweeps all dependent pairs of rows, so the first takes all that it can.
    first = side_by_side([row_dots(isolated.instrument, noise), used, *(basis * v for v in errors)])
    along, of_used, of_basis = np.split(variances(first), [1, 1 + used.shape[1]])
    whole = of_basis.sum()
    for part in parts:
        for v, (sign, term) in product(errors, dependence.signed_parts):
            factor = small_sample_factor(min(term.clusters, default=None), n, k)
            whole += sign * factor * part.variances(v, term)[0]
    return whole - of_used.sum(), along.item()


def projection_strength(
    estimate: Estimate, gram: Projection, exogenous: Array, dependence: Dependence, n_levels: int
) -> dict[str, Strength]:
    """The `effective_f` on those instruments that the other columns leave over.

    With k of them, Nagar's (1959) bias is (k − 2) / √(kF) times the errors' correlation. The
    small-sample factor counts ``n_levels`` absorbed levels.
    """
    if exogenous.all():
        return {}
    used = gram.rank + estimate.problem.transform.annihilator.n_columns + n_levels
    enters = np.asarray(estimate.expansion.slopes.any(axis=1))
    count = 1 + max(gram.rank - enters[enters[:, ~exogenous].any(axis=1)].sum(axis=1).min(), 0)
    strengths = {}
    for each in isolated_parameters(estimate, exogenous):
        off, along = _noise_traces(estimate, gram, each, dependence, min(used, estimate.n - 1))
        signal = 1 / column_dots(each.instrument, each.instrument).sum()
        f = effective_f(signal, off + signal * along)
        correlation = correlation_in(each.covariance(estimate.score_residuals, dependence))
        bias = correlation * max(count - 2, 0) / np.sqrt(count * f)
        strengths[each.name] = Strength.of_one(f, correlation, bias)
    return strengths
