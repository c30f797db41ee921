"""The strength of given instruments: a robust F, and the effective F of 2SLS."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, row_dots, symmetric_root
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.projection import Projection
from kmdstats.inference.covariances.sandwich import total_meat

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
    that of a linear first stage.
    """

    f: float
    correlation: float
    bias: float
    combined: float
    linear: float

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


def _noise_residual_covariance(
    estimate: Estimate, instrument: Array, noise: Array, dependence: Dependence
) -> Array:
    """The covariance of a′v and a′ρ."""
    scores = np.column_stack([row_dots(instrument, v) for v in (noise, estimate.score_residuals)])
    return dependence.covariance(scores)


def _first_stages(estimate: Estimate, exogenous: Array) -> Iterator[tuple[str, Array, Array]]:
    """For each endogenous parameter: its name, and as (n, q) the instrument a that isolates it,
    scaled to a′g = 1, and the residual on the instruments of x̃, its column given the others."""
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
        yield names[position], instrument, regressor - instrument / products[position]


def instrument_f(
    estimate: Estimate, exogenous: Array, dependence: Dependence
) -> dict[str, Strength]:
    """The robust F of each endogenous column on its own instrument, given the other columns.

    It is honest only for instruments that were not fitted to the rows' own noise.
    """
    strengths = {}
    for name, instrument, noise in _first_stages(estimate, exogenous):
        noise = dependence.restore(noise, estimate.problem.transform.annihilator)
        covariance = _noise_residual_covariance(estimate, instrument, noise, dependence)
        strengths[name] = Strength.of_one(
            signal_to_noise(1.0, covariance[0, 0]), correlation_in(covariance)
        )
    return strengths


def effective_f(explained: float, noise_trace: float) -> float:
    """Montiel Olea and Pflueger's (2013) effective F, x̃′Px̃ / tr Var(Q′v).

    Q is an orthonormal basis of the excluded instruments, P = QQ′, and v is the first stage's
    error. The arguments are the numerator and the denominator.
    """
    return signal_to_noise(explained, noise_trace)


def projection_strength(
    estimate: Estimate, gram: Projection, exogenous: Array, dependence: Dependence, n_levels: int
) -> dict[str, Strength]:
    """The `effective_f` of each endogenous column, on the instruments that the others leave over.

    With k instruments, Nagar's (1959) bias is (k − 2) / √(kF) times the errors' correlation. The
    small-sample factor counts ``n_levels`` absorbed levels.
    """
    strengths = {}
    transform = estimate.problem.transform
    n = estimate.n
    used = gram.rank + transform.annihilator.basis.shape[1] + n_levels
    enters = np.asarray(estimate.expansion.slopes.any(axis=1))
    count = 1 + max(
        gram.rank - enters[enters[:, ~exogenous].any(axis=1)].sum(axis=1).min(initial=n), 0
    )

    def trace(scores: Array) -> float:
        return float(total_meat(dependence.meats(scores), n, min(used, n - 1)).trace())

    for name, instrument, noise in _first_stages(estimate, exogenous):
        signal = 1 / np.sum(instrument**2)
        instrument_scores = row_dots(instrument, noise)[:, None]
        total_trace = sum(
            trace(batch * v[:, None]) for batch in gram.batches() for v in noise.T if v.any()
        )
        fitted = trace(estimate.scores(noise) @ symmetric_root(estimate.bread))
        f = effective_f(signal, total_trace - fitted + signal * trace(instrument_scores))
        correlation = correlation_in(
            _noise_residual_covariance(estimate, instrument, noise, dependence)
        )
        strengths[name] = Strength.of_one(
            f, correlation, correlation * max(count - 2, 0) / np.sqrt(count * f)
        )
    return strengths
