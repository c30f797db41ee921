"""KMD on partitioned rows: two passes for each rank that is tried."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.accuracy import sensitivity, within_tolerance
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.kernel_estimate import estimate_at
from kmdstats.fitting.partitioned.compression import Compressed
from kmdstats.fitting.partitioned.partition import Partition, Passes
from kmdstats.fitting.partitioned.scores import ScorePass
from kmdstats.gram.backend import worst_rows
from kmdstats.gram.base import Gram
from kmdstats.gram.exact import Dense
from kmdstats.gram.grid import has_grid, low_rank_gram
from kmdstats.gram.lowrank import Landmarks
from kmdstats.gram.partialled import other_sums
from kmdstats.gram.refinement import Attempt
from kmdstats.gram.wrappers import Weighted
from kmdstats.inference.covariances.sandwich import influence_map
from kmdstats.inference.identification.kernel_strength import (
    directions,
    linear_instruments,
    used_columns,
)
from kmdstats.inference.identification.strength import Strength
from kmdstats.inference.resampling import Resampler, TestResult
from kmdstats.inference.specification.bootstrap import why_untestable
from kmdstats.inference.specification.spectral import null_law, spectral_result
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.partialling.collinearity import orthonormalise

#: The spectral p-value is exact, so these draws serve only to show its law.
DISPLAY_DRAWS = 999


class LandmarkSums(NamedTuple):
    """What the first pass learns of the m columns Z and the r features Φ."""

    #: Φ′√w Z, as (r, m).
    projected: Array
    #: The share of the Gram matrix's trace that Φ keeps.
    trace_share: float
    #: The points that Φ approximates worst, from which further landmarks are chosen.
    worst_points: Array
    #: The triangle R of √w Z = QR.
    triangle: Array
    #: The coefficients of √w Φ on the effects that cross the partitions; None without effects.
    levels: Array | None


def _effect_sums(part: Partition, gram: Gram) -> Array | float:
    """D₂′M₁√w Φ."""
    if part.effects is None:
        return 0.0
    features = Weighted(gram, part.root_weights).features()
    return features.mixed(other_sums(features, part.effects.own))


@dataclass(frozen=True)
class LandmarkPass:
    """The first pass over the partitions, which projects their columns on the features Φ.

    Φ is that of one set of ``landmarks``. ``attempt`` is the state of the search for a rank, and
    None if the user gave the rank.
    """

    partitions: Passes
    space: Space
    kernel_map: KernelMap
    landmarks: Landmarks
    attempt: Attempt | None
    takes_shortcuts: bool = True

    @cached_property
    def sums(self) -> LandmarkSums:
        """Run the pass. A QR of the stacked triangles of the partitions gives R of the whole."""
        space = self.space
        kernel_map = self.kernel_map
        landmarks = self.landmarks
        takes_shortcuts = self.takes_shortcuts

        def work(part: Partition) -> tuple[object, ...]:
            points = kernel_map.embed(part.conditioning)
            gram = low_rank_gram(kernel_map.kernel, points, landmarks, takes_shortcuts)
            columns = part.with_instruments(space)
            projected = gram.project(part.root_weights[:, None] * columns)
            omitted = gram.omitted()
            assert omitted is not None
            rows = worst_rows(omitted)
            worst = np.column_stack([omitted[rows], points[rows]])
            return (
                projected,
                gram.diagonal().sum(),
                omitted.sum(),
                [worst],
                [orthonormalise(columns)[1]],
                _effect_sums(part, gram),
            )

        projected, kept, omitted, worst, triangles, by_level = self.partitions.sums(work)
        levels = None
        if (effects := self.partitions.effects) is not None:
            levels = effects.solve_others(by_level, np.full(landmarks.rank, kept))
        rows = np.concatenate(worst)
        triangle = orthonormalise(np.concatenate(triangles))[1]
        worst_points = rows[worst_rows(rows[:, 0]), 1:]
        return LandmarkSums(projected, kept / (kept + omitted), worst_points, triangle, levels)

    def without_shortcuts(self) -> LandmarkPass | None:
        has_any = self.takes_shortcuts and has_grid(self.kernel_map.kernel)
        return replace(self, takes_shortcuts=False) if has_any else None

    def refined(self) -> LandmarkPass | None:
        """Return the pass with more landmarks, or None if no closer set is to be tried."""
        if self.attempt is None or (closer := self.attempt.closer(self.sums.worst_points)) is None:
            return None
        return replace(self, landmarks=closer.landmarks, attempt=closer)


class Scored:
    """The estimate at one rank, with the sums over rows of its score pass."""

    def __init__(
        self,
        landmark_pass: LandmarkPass,
        equation_roots: Array,
        groups: list[str],
        n: int,
    ) -> None:
        specification = landmark_pass.partitions.specification
        self.n = n
        self.rank = landmark_pass.landmarks.rank
        projected = landmark_pass.sums.projected
        triangle = landmark_pass.sums.triangle
        space = landmark_pass.space
        extra = linear_instruments(space.values[:1], space).shape[1]
        compressed = Compressed(specification, triangle, extra)
        features = projected @ compressed.to_rows  # Φ′√w Q
        gram = Dense(features.T @ features)
        self.estimate = estimate_at(compressed.problem(equation_roots).with_gram(gram))
        expansion = self.estimate.expansion
        controls = self.estimate.problem.transform.annihilator.basis
        self.exogenous = compressed.exogenous
        self.endogenous = list(compress(specification.model_names, ~self.exogenous))
        self.directions = directions(self.estimate, self.exogenous, compressed.instruments)
        to_rows = compressed.to_rows
        basis_features = features @ expansion.basis
        work = ScorePass(
            space,
            landmark_pass.kernel_map,
            landmark_pass.landmarks,
            landmark_pass.takes_shortcuts,
            to_rows @ expansion.residuals,
            to_rows @ expansion.basis,
            to_rows @ controls,
            [direction.mapped(to_rows) for direction in self.directions],
            basis_features,
            features @ controls,
            landmark_pass.sums.levels,
            expansion.loadings,
            sensitivity(self.estimate),
            influence_map(self.estimate),
        )
        sums = landmark_pass.partitions.sums(work, groups)
        self.meat, self.exposed, self.clusters, self.shares, self.features, *self.noises = sums
        jacobian = np.concatenate(basis_features @ expansion.loadings)
        self.law = null_law(self.features, jacobian, n)
        self.null_mean = self.law.weights.sum() * n

    def is_accurate(self) -> bool:
        """Whether what Φ omits is small beside the standard errors and the test's mean."""
        expansion = self.estimate.expansion
        to_estimates = influence_map(self.estimate)
        variances = (to_estimates @ self.meat @ to_estimates.T).diagonal()[: len(expansion.params)]
        holds = within_tolerance(self.exposed, variances, self.null_mean, self.rank)
        return expansion.is_exact_fit or holds

    def strength(self, clusters: list[int], n_unnested: int) -> dict[str, Strength]:
        n_controls = self.estimate.expansion.controls.shape[1]
        used = min(used_columns(self.estimate, self.exogenous, n_controls + n_unnested), self.n - 1)
        return {
            name: sums.strength(direction.linear, self.n, used, clusters)
            for name, direction, sums in zip(self.endogenous, self.directions, self.noises)
        }

    def test(self) -> TestResult | str:
        """The spectral test, or why there is nothing to test."""
        estimate = self.estimate
        n = self.n
        if reason := why_untestable(estimate.expansion, self.null_mean, np.trace(self.features)):
            return reason
        resampler = Resampler(Independent(n), np.random.default_rng(0), DISPLAY_DRAWS)
        return spectral_result(estimate.projected_form / n, self.law, resampler)
