"""The wild bootstrap of one linear restriction, with the null imposed and instruments fixed."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, side_by_side, spans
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
#: Under this many clusters, the (G, G) map from signs to scores takes at most 200 MB.
MAX_TABULATED_CLUSTERS = 5_000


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


def wild_test(
    estimate: Estimate,
    clusters: Partition,
    combination: Array,
    gap: float,
    factor: float,
    rng: np.random.Generator,
    count: int,
) -> TestResult:
    """|t| for ``combination`` of the estimates, which lies ``gap`` from its null value.

    Each draw gives the restricted residuals one sign a cluster, or with under 12 clusters one of
    Webb's six weights, and is studentised like the sample. ``factor`` scales all variances.

    The error of the combination is Σᵢ aᵢρᵢ. With ρ̃ the restricted residuals, v the G multipliers
    and ρ* the residuals of a refit to v∘ρ̃, a draw is |Σᵢ aᵢvᵢρ̃ᵢ| / √(factor Σ_g (a_g′ρ*_g)²).
    This is the wild cluster bootstrap of Cameron, Gelbach and Miller (2008).
    """
    controls = estimate.problem.transform.annihilator.basis
    on_scores = combination @ influence_map(estimate)
    weights = row_weights(estimate.mixing, estimate.instruments, controls, on_scores[None])
    # Propensity curves are controls for the parameters, but not for the controls themselves.
    has_curves = not combination[len(estimate.bread) :].any()
    nuisance = Annihilator(
        estimate.nuisance[:, controls.shape[1] :] if has_curves else controls[:, :0]
    )
    direction = side_by_side(
        [a - left for a, left in zip(weights, _refitted(estimate, weights, nuisance))]
    )
    residuals = nuisance(estimate.expansion.residuals)
    restricted = residuals + direction * gap / np.sum(side_by_side(weights) * direction)

    def sums(parts: list[Array]) -> Array:
        return clusters.totals(np.sum([a * part for a, part in zip(weights, parts)], axis=0))

    def scores(signs: Array) -> Array:
        """(clusters, b) sums of a times the residuals of the refit."""
        batches = spans(signs.shape[1], BATCH_ENTRIES // residuals.size)
        draws = ([signs[clusters.codes, b] * e[:, None] for e in restricted.T] for b in batches)
        return np.hstack([sums(_refitted(estimate, parts, nuisance)) for parts in draws])

    shifts = sums(list(restricted.T[:, :, None]))[:, 0]
    n_clusters = clusters.count
    # Scores are linear in the signs, so one refit a cluster can replace one refit a draw.
    signs_to_scores = None
    if n_clusters < min(count, MAX_TABULATED_CLUSTERS):
        signs_to_scores = scores(np.eye(n_clusters))
    statistics = []
    for batch in spans(count, BATCH_ENTRIES // n_clusters):
        support = WEBB if n_clusters < FEW_CLUSTERS else [-1.0, 1.0]
        signs = rng.choice(support, (batch.stop - batch.start, n_clusters)).T
        drawn = scores(signs) if signs_to_scores is None else signs_to_scores @ signs
        statistics.append(np.abs(shifts @ signs) / np.sqrt(factor * column_dots(drawn, drawn)))
    influence = clusters.totals(influence_of(estimate, estimate.scores()).scores @ on_scores)
    observed = abs(gap) / np.sqrt(factor * np.sum(influence**2))
    return TestResult.from_draws(observed, np.concatenate(statistics))
