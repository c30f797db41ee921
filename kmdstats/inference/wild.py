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

FEW_CLUSTERS = 12
WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [1, 1, 1, -1, -1, -1]


def _refitted(estimate: Estimate, parts: list[Array], nuisance: Annihilator) -> list[Array]:
    """The residuals that a fit leaves of each equation's (n, b) errors."""
    parts = [estimate.problem.transform.annihilator(part) for part in parts]
    moments = sum(
        mixing.T @ (estimate.instruments.T @ v) for mixing, v in zip(estimate.mixing, parts)
    )
    steps, expansion = estimate.bread @ moments, estimate.expansion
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

    Each draw gives the restricted residuals one sign a cluster, or with under 12 clusters one
    of Webb's six weights, and is studentised like the sample. ``factor`` scales all variances.
    """
    controls, on_scores = (
        estimate.problem.transform.annihilator.basis,
        combination @ influence_map(estimate),
    )
    weights = row_weights(estimate.mixing, estimate.instruments, controls, on_scores[None])
    # A shield is a control for the parameters, and plays no part for the controls themselves.
    is_shielded = not combination[len(estimate.bread) :].any()
    nuisance = Annihilator(
        estimate.nuisance[:, controls.shape[1] :] if is_shielded else controls[:, :0]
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
        batches = spans(signs.shape[1], 4_000_000 // residuals.size)
        draws = ([signs[clusters.codes, b] * e[:, None] for e in restricted.T] for b in batches)
        return np.hstack([sums(_refitted(estimate, parts, nuisance)) for parts in draws])

    shifts, size = sums(list(restricted.T[:, :, None]))[:, 0], clusters.count
    of_each = (
        scores(np.eye(size)) if size < min(count, 5_000) else None
    )  # scores are linear in the signs
    statistics = []
    for batch in spans(count, 4_000_000 // size):
        signs = rng.choice(
            WEBB if size < FEW_CLUSTERS else [-1.0, 1.0], (batch.stop - batch.start, size)
        ).T
        drawn = scores(signs) if of_each is None else of_each @ signs
        statistics.append(np.abs(shifts @ signs) / np.sqrt(factor * column_dots(drawn, drawn)))
    influence = clusters.totals(influence_of(estimate, estimate.scores()).scores @ on_scores)
    observed = abs(gap) / np.sqrt(factor * np.sum(influence**2))
    return TestResult.from_draws(observed, np.concatenate(statistics))
