"""The effective number of clusters, after Carter, Schnepel and Steigerwald (2017).

An estimate's error is Σᵢ aᵢρᵢ. If residuals have correlation r within clusters, cluster g adds
γ = (1 − r) Σ aᵢ² + r (Σ aᵢ)² to its variance, and the effective number is (Σγ)² / Σγ².
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from kmdstats._utils.arrays import Array, Rows, column_dots, combined, nonzero_or_one, side_by_side
from kmdstats._utils.split import summed
from kmdstats.estimation.dependence.base import Dependence, Partition
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.covariances.sandwich import influence_map


def row_weights(
    mixing: Array, instruments: Array, controls: Array, combinations: Array
) -> list[Array]:
    """For each equation, a as (n, m) for m ``combinations`` of the scores, on the given rows."""
    k = mixing.shape[2]
    c = controls.shape[1]
    weights = []
    for e, equation_mixing in enumerate(mixing):
        a = combined(instruments, equation_mixing @ combinations[:, :k].T)
        a += combined(controls, combinations[:, k + e * c : k + (e + 1) * c].T)
        weights.append(a)
    return weights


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
        """Form the sums from the (n, q) ``residuals`` and the `row_weights` of each estimate.

        Rows that are not in clusters count as one cluster each.
        """
        totals = partition.totals
        n = len(residuals)
        parts = 1 if partition.is_independent else 1 + len(mixing)

        def block(rows: Rows) -> Array:
            """Each row's a², and then in clusters each equation's a."""
            weights = row_weights(mixing, instruments[rows], controls[rows], to_estimates)
            squares = reduce(np.add, map(np.square, weights))
            return squares if partition.is_independent else side_by_side([squares, *weights])

        def weight_sums(by_cluster: Array) -> Array:
            p, *weights = np.hsplit(by_cluster, parts)
            if partition.is_independent:  # then s is p
                return np.repeat([p.sum(0), column_dots(p, p)], [2, 3], axis=0)
            s = reduce(np.add, map(np.square, weights))
            return np.array(
                [p.sum(0), s.sum(0), column_dots(p, p), column_dots(p, s), column_dots(s, s)]
            )

        sums = partition.summed(weight_sums, block, parts * len(to_estimates))
        squares = np.sum(residuals**2)
        pairs = np.sum(totals(np.ones((n, 1))) ** 2) - n
        within = np.sum(totals(residuals) ** 2) - squares
        return cls(sums, np.array([within, pairs, squares, n]))

    def __add__(self, other: ClusterShares) -> ClusterShares:
        return ClusterShares(self.weights + other.weights, self.residuals + other.residuals)

    @property
    def effective(self) -> Array:
        """The effective number (Σγ)² / Σγ², for the parameters and then the controls.

        The correlation r is the mean product of two residuals in one cluster over their mean
        square, kept between 0 and 1.
        """
        within, pairs, squares, n = self.residuals
        r = np.clip(within * n / ((pairs * squares) or 1.0), 0, 1)
        p, s, pp, ps, ss = self.weights
        return ((1 - r) * p + r * s) ** 2 / nonzero_or_one(
            (1 - r) ** 2 * pp + 2 * r * (1 - r) * ps + r**2 * ss
        )


def effective_clusters(estimate: Estimate, dependence: Dependence) -> Array:
    """Return each estimate's effective number of clusters, for rows in memory.

    If the rows are clustered in several ways, it is the least over those ways.
    """
    instruments = estimate.instruments
    controls = estimate.problem.transform.annihilator.basis
    residuals = estimate.expansion.residuals
    if estimate.problem.tangent is not None:
        spread = estimate.problem.spread
        # The formula assumes residuals of one variance, so their scale moves into the weights.
        instruments = instruments * spread
        controls = controls * spread
        residuals = residuals / spread
    arrays = (estimate.mixing, influence_map(estimate), instruments, controls, residuals)
    shares = [summed(ClusterShares.of, *arrays, way) for way in dependence.partitions]
    return np.min([each.effective for each in shares], axis=0)
