"""The corrected test, whose draws mimic how estimation shrinks the residuals.

With M the annihilator of the exogenous regressors and h its diagonal: r = Mρ, the
draws are r* = M((r / √h) ∘ signs), and S = (r′Kᵖr − Σᵢ Kᵖᵢᵢrᵢ² / hᵢ) / Σᵢrᵢ².

Kᵖ = K − GΔ⁻¹G′ is the kernel less what estimation uses up, with G = Kg and Δ = g′Kg. Under
clusters, r / √h stands for `Dependence.restore`. In an index model the denominator first divides
each rᵢ by its scale, so that rows with large means do not dominate it.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one, row_dots, spans
from kmdstats.estimation.dependence.base import Dependence, inverse_root
from kmdstats.estimation.dependence.multipliers import draw_signs
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.gram.features import Features
from kmdstats.inference.exogenous import exogenous_annihilators
from kmdstats.inference.feature_sums import cluster_sums, feature_covariance
from kmdstats.inference.resampling import Resampler, TestResult
from kmdstats.inference.specification.bootstrap import projected_quadratic
from kmdstats.inference.specification.spectral import complement, feature_jacobian, leading_features

#: With fewer rows, forming every r* is cheap, and no shortcut is taken.
FEWEST_ROWS = 1_000
#: With more rows or clusters, sums of signs are drawn from their normal limit.
MOST_SIGNS = 8_000
#: The number of draws from which the centring and Σr*² are estimated.
PROBES = 6
#: Σr*² counts as constant if its standard deviation over the probes is under this share of it.
STEADY = 0.005
#: The normal limit needs an effective number (Σs)² / Σs² of at least this many shares s.
FEWEST_EFFECTIVE_SIGNS = 200
#: Estimation links two equations unless their block of the bread is this small beside the rest.
UNLINKED = 1e-12
#: A batch of this many signs (4 MB) stays in the processor's cache.
BATCH_ENTRIES = 500_000


class CorrectedStatistic:
    """The residuals r, their draws and S; each is a list with an (n, b) array an equation."""

    def __init__(self, estimate: KernelEstimate, exogenous: Array, dependence: Dependence) -> None:
        self.estimate = estimate
        self.annihilators = exogenous_annihilators(estimate, exogenous)
        columns = estimate.expansion.residuals.T[:, :, None]
        self.residuals = [M(column) for M, column in zip(self.annihilators, columns)]
        self.restored = [
            dependence.restore(r, M) for M, r in zip(self.annihilators, self.residuals)
        ]
        self.inflation = [inverse_root(M.diagonal) for M in self.annihilators]
        self._blocks = self._diagonal_blocks()

    def _diagonal_blocks(self) -> dict[tuple[int, int], Array]:
        """Kᵖᵢᵢ / √(h h′) for each pair of equations that estimation links."""
        estimate = self.estimate
        blocks = {}
        smoothed = estimate.instruments
        loadings = estimate.expansion.loadings
        for e, f in combinations_with_replacement(range(len(loadings)), 2):
            link = loadings[e] @ estimate.bread @ loadings[f].T
            if e == f or np.abs(link).max() > UNLINKED * np.abs(estimate.bread).max():
                used = row_dots(smoothed @ link, smoothed)
                block = estimate.problem.gram.diagonal() - used if e == f else -2 * used
                blocks[e, f] = block * self.inflation[e] * self.inflation[f]
        return blocks

    def draws(self, signs: Array) -> list[Array]:
        """r* for (n, b) ``signs``."""
        return [M.in_place(signs * r) for M, r in zip(self.annihilators, self.restored)]

    def centring(self, parts: list[Array]) -> Array:
        """Return Σᵢ Kᵖᵢᵢrᵢ² / hᵢ for each of the b columns, with the terms that link equations."""
        pairs = self._blocks.items()
        return np.sum([block @ (parts[e] * parts[f]) for (e, f), block in pairs], axis=0)

    def __call__(self, parts: list[Array]) -> Array:
        """Return S for each of the b columns of ``parts``."""
        quadratic = projected_quadratic(self.estimate, parts, are_partialled=True)
        return (quadratic - self.centring(parts)) / self.squared_lengths(parts)

    def squared_lengths(self, parts: list[Array]) -> Array:
        """Σᵢrᵢ² over all equations, for each draw."""
        if (problem := self.estimate.problem).tangent is not None:
            parts = [part / problem.spread for part in parts]
        return nonzero_or_one(np.sum([column_dots(part, part) for part in parts], axis=0))


def _feature_draws(
    restored: Array, features: Features, free: Array, resampler: Resampler
) -> Array | None:
    """‖``free``′Φ′(r∘signs)‖² for each draw. With thousands of signs, none of which stands out,
    their sums are drawn from the normal law."""
    dependence = resampler.dependence
    partition = dependence.one_way
    assert partition is not None
    units = partition.count
    if units > MOST_SIGNS:
        squares = row_dots(restored, restored)[:, None] * features.diagonal()[:, None]
        shares = partition.totals(squares)
        if shares.sum() ** 2 < FEWEST_EFFECTIVE_SIGNS * np.sum(shares**2):
            return None
        covariance = free.T @ feature_covariance(features, restored, dependence) @ free
        # Largest first, so that factors of any rank share their draws.
        weights = np.maximum(np.linalg.eigvalsh(covariance)[::-1], 0)
        return weights @ resampler.rng.standard_normal((len(weights), resampler.count)) ** 2
    sums: Array | None
    if dependence.is_independent:
        sums = restored[:, :, None] * features.mixed(features.raw(slice(None)))[:, None]
    elif (sums := cluster_sums(features, restored, dependence)) is None:
        return None
    scores = sums.reshape(units, -1) @ free
    # A truncated factor loses nothing in single precision, which is twice as quick.
    precision = float if features.complete else np.float32
    size = np.abs(scores).max(initial=0.0) or 1.0
    scores = (scores / size).astype(precision)
    draws = []
    for batch in spans(resampler.count, BATCH_ENTRIES // max(scores.shape)):
        signs = draw_signs(resampler.rng, units, batch.stop - batch.start)
        drawn = (signs.astype(precision) @ scores).astype(float)
        draws.append(row_dots(drawn, drawn))
    return size**2 * np.concatenate(draws)


def _through_features(
    statistic: CorrectedStatistic, resampler: Resampler, may_truncate: bool
) -> tuple[float, Array] | None:
    """S and its draws without forming any r*, where the centring and Σr*² hardly vary.

    If the factor is incomplete, what it leaves out of S is added to every draw. The test is then
    exactly that of the factor's own kernel.
    """
    estimate = statistic.estimate
    dependence = resampler.dependence
    residuals = statistic.residuals
    is_plain = dependence.one_way is not None
    if estimate.n < FEWEST_ROWS or not is_plain or not estimate.problem.gram.is_cheaply_factored:
        return None
    features = leading_features(estimate)
    probes = statistic.draws(dependence.multipliers(np.random.default_rng(0), "rademacher", PROBES))
    lengths = statistic.squared_lengths(probes)
    centring = statistic.centring(probes)
    if not (features.complete or may_truncate) or lengths.std() > STEADY * lengths.mean():
        return None
    free = complement(feature_jacobian(estimate, features))
    draws = _feature_draws(np.hstack(statistic.restored), features, free, resampler)
    if draws is None:
        return None
    # Kᵖ annihilates what sets r apart from the estimate's residuals.
    whole = estimate.projected_form
    if not features.complete:
        draws += whole - np.sum((features.project(np.hstack(residuals)).T.ravel() @ free) ** 2)
    observed = (whole - statistic.centring(residuals)) / statistic.squared_lengths(residuals)
    return float(observed[0]), (draws - centring.mean()) / lengths.mean()


def corrected_test(
    estimate: KernelEstimate, exogenous: Array, resampler: Resampler, may_truncate: bool = True
) -> TestResult:
    """S against its draws. It ``may_truncate`` a kernel that is too large to hold."""
    statistic = CorrectedStatistic(estimate, exogenous, resampler.dependence)
    if shortcut := _through_features(statistic, resampler, may_truncate):
        return TestResult.from_draws(*shortcut)
    draws = resampler.run(
        lambda signs: statistic(statistic.draws(signs)), "rademacher", estimate.problem.gram
    )
    return TestResult.from_draws(statistic(statistic.residuals)[0], draws)
