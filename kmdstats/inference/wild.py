"""The wild bootstrap of one linear restriction, with the null imposed and instruments fixed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side, spans
from kmdstats.estimation.dependence.base import Partition
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.covariances.effective import row_weights
from kmdstats.inference.covariances.sandwich import influence_map, influence_of
from kmdstats.inference.resampling import TestResult
from kmdstats.partialling.annihilator import Annihilator

#: With fewer clusters, the 2ᴳ patterns of signs are too few to resolve a p-value.
FEW_CLUSTERS = 12
#: Webb's six equally likely weights, which have mean 0 and variance 1.
WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [1, 1, 1, -1, -1, -1]
#: The most numbers in one batch of work, which is 32 MB of doubles.
BATCH_ENTRIES = 4_000_000
#: Under this many clusters, the (G, G) map from signs to scores takes at most 400 MB.
MAX_TABULATED_CLUSTERS = 5_000
#: An interval's end is sought among these distances in standard errors, and then by bisection.
SCANNED = np.sinh(np.linspace(0, 9, 181))
BISECTIONS = 30


def _refitted(estimate: Estimate, parts: list[Array], nuisance: Annihilator) -> list[Array]:
    """The residuals that a fit leaves of each equation's (n, b) errors."""
    parts = [estimate.problem.transform.annihilator(part) for part in parts]
    moments = sum(
        mixing.T @ (estimate.instruments.T @ v) for mixing, v in zip(estimate.mixing, parts)
    )
    steps = estimate.bread @ moments
    expansion = estimate.expansion
    return [
        nuisance(v - expansion.basis @ (loading @ steps))
        for v, loading in zip(parts, expansion.loadings)
    ]


@dataclass(frozen=True)
class WildDraws:
    """The bootstrap's t ratios at any null, which lies t standard errors from the estimate.

    Draw b is |``shifts``[b]·(1, t)| over the root of the form ``squares``[b] in (1, t). ``error``
    is the estimate's standard error.
    """

    shifts: Array
    squares: Array
    error: float

    def ratios(self, t: float) -> Array:
        mix = np.array([1.0, t])
        return np.abs(self.shifts @ mix) / np.sqrt(self.squares @ mix @ mix)

    def test(self, gap: float) -> TestResult:
        """Of the null that lies ``gap`` below the estimate."""
        return TestResult.from_draws(abs(gap) / self.error, self.ratios(gap / self.error))

    def last_accepted(self, side: int, alpha: float) -> float:
        """The largest gap on that ``side`` with p > ``alpha``, which may be infinite."""

        def is_accepted(t: float) -> bool:
            return self.test(side * t * self.error).pvalue > alpha

        accepted = np.flatnonzero([is_accepted(t) for t in SCANNED])
        if (last := accepted.max(initial=0)) == len(SCANNED) - 1:
            return side * np.inf
        low, high = SCANNED[last : last + 2]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if is_accepted(middle) else (low, middle)
        return float(side * low * self.error)


def wild_draws(
    estimate: Estimate,
    clusters: Partition,
    combination: Array,
    factor: float,
    rng: np.random.Generator,
    count: int,
) -> WildDraws:
    """For a ``combination`` of the estimates. ``factor`` scales all variances.

    Each draw gives the restricted residuals one sign a cluster, or with under 12 clusters one of
    Webb's six weights, and is studentised like the sample.

    The error of the combination is Σᵢ aᵢρᵢ. With ρ̃ the restricted residuals, v the G multipliers
    and ρ* the residuals of a refit to v∘ρ̃, a draw is |Σᵢ aᵢvᵢρ̃ᵢ| / √(factor Σ_g (a_g′ρ*_g)²).
    This is the wild cluster bootstrap of Cameron, Gelbach and Miller (2008). ρ̃ is linear in the
    null value, so two sets of residuals serve for all.
    """
    controls = estimate.problem.transform.annihilator.basis
    on_scores = combination @ influence_map(estimate)
    weights = row_weights(estimate.mixing, estimate.instruments, controls, on_scores[None])
    influence = clusters.totals(influence_of(estimate, estimate.scores()).scores @ on_scores)
    error = float(np.sqrt(factor * np.sum(influence**2)))
    # Propensity curves are controls for the parameters, but not for the controls themselves.
    has_curves = not combination[len(estimate.bread) :].any()
    nuisance = Annihilator(
        estimate.nuisance[:, controls.shape[1] :] if has_curves else controls[:, :0]
    )
    direction = side_by_side(
        [a - left for a, left in zip(weights, _refitted(estimate, weights, nuisance))]
    )
    direction *= error / np.sum(side_by_side(weights) * direction)
    parts = [nuisance(estimate.expansion.residuals), direction]

    def sums(equations: list[Array]) -> Array:
        return clusters.totals(np.sum([a * part for a, part in zip(weights, equations)], axis=0))

    def scores(residuals: Array, signs: Array) -> Array:
        """(clusters, b) sums of a times the residuals of the refit."""
        batches = spans(signs.shape[1], BATCH_ENTRIES // residuals.size)
        draws = ([signs[clusters.codes, b] * e[:, None] for e in residuals.T] for b in batches)
        return np.hstack([sums(_refitted(estimate, each, nuisance)) for each in draws])

    totals = np.hstack([sums(list(part.T[:, :, None])) for part in parts])
    n_clusters = clusters.count
    # Scores are linear in the signs, so one refit a cluster can replace one refit a draw.
    tabulated = None
    if n_clusters < min(count, MAX_TABULATED_CLUSTERS):
        tabulated = np.array([scores(part, np.eye(n_clusters)) for part in parts])
    shifts = []
    squares = []
    for batch in spans(count, BATCH_ENTRIES // n_clusters):
        support = WEBB if n_clusters < FEW_CLUSTERS else [-1.0, 1.0]
        signs = rng.choice(support, (batch.stop - batch.start, n_clusters)).T
        drawn = [scores(part, signs) for part in parts] if tabulated is None else tabulated @ signs
        shifts.append(signs.T @ totals)
        squares.append(factor * np.einsum("agb,cgb->bac", drawn, drawn))
    return WildDraws(np.concatenate(shifts), np.concatenate(squares), error)
