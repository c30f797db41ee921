"""The effective number of clusters, after Carter, Schnepel and Steigerwald (2017).

An estimate's error is Σᵢ aᵢρᵢ. If residuals have correlation r within clusters, cluster g adds
γ = (1 − r) Σ aᵢ² + r (Σ aᵢ)² to its variance, and the effective number is (Σγ)² / Σγ².
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one, spans
from kmdstats._utils.parallel import map_jobs, sum_over_rows
from kmdstats.estimation.dependence.base import Dependence, Partition
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.covariances.sandwich import influence_map


def row_weights(
    mixing: Array, instruments: Array, controls: Array, combinations: Array
) -> list[Array]:
    """For each equation, a as (n, m) for m ``combinations`` of the scores, on the given rows."""
    k, c = mixing.shape[2], controls.shape[1]
    return [
        (
            (combinations[:, :k] @ own.T) @ instruments.T
            + combinations[:, k + e * c : k + (e + 1) * c] @ controls.T
        ).T
        for e, own in enumerate(mixing)
    ]


@dataclass(frozen=True)
class ClusterShares:
    """Sums over whole clusters, which add up across partitions.

    With p = Σaᵢ² and s = (Σaᵢ)², ``weights`` holds Σp, Σs, Σp², Σps and Σs² for each estimate.
    ``residuals`` holds the sums of products within clusters and of squares, and their counts.
    """

    weights: Array
    residuals: Array

    @classmethod
    def of(
        cls,
        mixing: Array,
        to_estimates: Array,
        instruments: Array,
        controls: Array,
        residuals: Array,
        partition: Partition,
    ) -> ClusterShares:
        """Rows that are not in clusters count as one each."""
        totals = partition.totals
        n = len(residuals)

        def on(rows: slice, estimates: slice = slice(None)) -> Array:
            weights = row_weights(
                mixing, instruments[rows], controls[rows], to_estimates[estimates]
            )
            p = totals(reduce(np.add, map(np.square, weights)))
            s = reduce(np.add, (totals(a) ** 2 for a in weights))
            return np.array(
                [p.sum(0), s.sum(0), column_dots(p, p), column_dots(p, s), column_dots(s, s)]
            )

        if not partition.is_independent:
            batches = spans(len(to_estimates), 4_000_000 // residuals.size)
            sums = np.hstack([*map_jobs(partial(on, slice(None)), batches)])
        else:
            sums = sum_over_rows(on, n, len(to_estimates))
        squares, pairs = np.sum(residuals**2), np.sum(totals(np.ones((n, 1))) ** 2) - n
        within = np.sum(totals(residuals) ** 2) - squares
        return cls(sums, np.array([within, pairs, squares, n]))

    def __add__(self, other: ClusterShares) -> ClusterShares:
        return ClusterShares(self.weights + other.weights, self.residuals + other.residuals)

    @property
    def effective(self) -> Array:
        """For the parameters and then the controls."""
        within, pairs, squares, n = self.residuals
        r = np.clip(within * n / ((pairs * squares) or 1.0), 0, 1)
        p, s, pp, ps, ss = self.weights
        return ((1 - r) * p + r * s) ** 2 / nonzero_or_one(
            (1 - r) ** 2 * pp + 2 * r * (1 - r) * ps + r**2 * ss
        )


def effective_clusters(estimate: Estimate, dependence: Dependence) -> Array:
    """Of rows in memory: the least over the ways in which the ``dependence`` groups them."""
    rows = (
        estimate.instruments,
        estimate.problem.transform.annihilator.basis,
        estimate.expansion.residuals,
    )
    if estimate.problem.tangent is not None:
        spread = estimate.problem.spread
        rows = (rows[0] * spread, rows[1] * spread, rows[2] / spread)
    return np.min(
        [
            ClusterShares.of(estimate.mixing, influence_map(estimate), *rows, way).effective
            for way in dependence.partitions
        ],
        axis=0,
    )
