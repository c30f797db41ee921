"""The last pass: each partition's share of the covariance, the test and the strength."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array, Rows, spans
from kmdstats.estimation.accuracy import exposure
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.estimate import contract
from kmdstats.fitting.partitioned.partition import BlockEffects, Partition, add_items
from kmdstats.gram.features import Features
from kmdstats.gram.grid import has_grid, low_rank_gram
from kmdstats.gram.lowrank import STORED_ENTRIES, Landmarks
from kmdstats.gram.partialled import PartialledFeatures
from kmdstats.gram.wrappers import Weighted
from kmdstats.inference.covariances.effective import ClusterShares
from kmdstats.inference.covariances.sandwich import with_controls
from kmdstats.inference.feature_sums import feature_covariance, feature_traces
from kmdstats.inference.identification.kernel_strength import Direction, NoiseSums, diagonal_traces
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.partialling.annihilator import Annihilator

#: The rows in a chunk when a grid stands in for the features, which are then never held.
CHUNK_ROWS = 250_000


@dataclass(frozen=True)
class ScorePass:
    """Sums over rows at the estimate.

    ``residuals``, ``basis``, ``controls`` and the arrays of ``directions`` are coefficients on a
    part's columns with its instruments. ``basis_features`` and ``control_features`` are Φ′ times
    those vectors. ``effect_features`` is `LandmarkSums.levels`.
    """

    space: Space
    kernel_map: KernelMap
    landmarks: Landmarks
    takes_shortcuts: bool
    residuals: Array
    basis: Array
    controls: Array
    directions: list[Direction]
    basis_features: Array
    control_features: Array
    effect_features: Array | None
    loadings: Array
    sensitivity: Array
    to_estimates: Array

    def __call__(self, part: Partition) -> tuple[Any, ...]:
        """The meat, the accuracy bound's sums, the clusters, their shares, the covariance of the
        features, and each direction's noise."""
        if part.effects is not None:  # a block is small already, and its cells must stay whole
            return self._sums(part, part.dependence)
        chunks = self._chunks(len(part.columns), part.clusters)
        return reduce(add_items, (self._sums(part.rows(rows), kind) for rows, kind in chunks))

    def _chunks(self, n: int, codes: Any) -> Iterator[tuple[Rows, Independent | Clustered]]:
        """Rows whose features fit in memory, never splitting a cluster."""
        size = (
            CHUNK_ROWS
            if self.takes_shortcuts and has_grid(self.kernel_map.kernel)
            else STORED_ENTRIES // self.landmarks.rank // 4
        )
        if codes is None:
            yield from ((rows, Independent(rows.stop - rows.start)) for rows in spans(n, size))
            return
        order = codes.argsort(kind="stable")
        starts = np.unique(np.searchsorted(codes[order], codes[order[::size]]))
        for rows in np.split(order, starts[1:]):
            yield rows, Clustered(len(rows), codes[rows] - codes[rows[0]])

    def _partialled(
        self, plain: Features, controls: Array, effects: BlockEffects | None
    ) -> Features:
        """The features less their fit, on all rows, by the ``controls`` and the ``effects``."""

        def unmixed(rows: Array) -> Array:
            return rows if plain.mix is None else np.linalg.solve(plain.mix.T, rows.T).T

        dummies: Any = effects and effects.own
        slopes = unmixed(self.control_features.T)
        levels = None if self.effect_features is None else unmixed(self.effect_features)
        return PartialledFeatures(plain, Annihilator(controls, dummies), slopes, levels)

    def _sums(self, part: Partition, dependence: Independent | Clustered) -> tuple[Any, ...]:
        points = self.kernel_map.embed(part.conditioning)
        gram = Weighted(
            low_rank_gram(self.kernel_map.kernel, points, self.landmarks, self.takes_shortcuts),
            part.root_weights,
        )
        columns = part.with_instruments(self.space)
        residuals, basis, controls = (
            columns @ c for c in (self.residuals, self.basis, self.controls)
        )
        features = self._partialled(gram.features(), controls, part.effects)
        instruments = features.expand(self.basis_features)
        scores = contract(instruments, self.loadings, residuals)
        scores = with_controls(scores, controls, residuals)
        effects: Any = part.effects
        restored = dependence.restore(residuals, Annihilator(controls, effects))
        if dependence.is_independent and self.directions:
            traces = diagonal_traces(features.diagonal())
        else:
            traces = partial(feature_traces, features, dependence=dependence)
        rows = (instruments, self.loadings, residuals, traces, dependence)
        return (
            dependence.covariance(scores),
            exposure(self.sensitivity, basis, residuals, np.asarray(gram.omitted())),
            sum(dependence.clusters),
            ClusterShares.of(
                self.loadings, self.to_estimates, instruments, controls, residuals, dependence
            ),
            feature_covariance(features, restored, dependence),
            *(NoiseSums.of(direction.mapped(columns), *rows) for direction in self.directions),
        )
