"""KMD on partitioned rows: two passes for each rank that is tried."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.accuracy import sensitivity, within_tolerance
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.partitioned.compression import Compressed
from kmdstats.fitting.partitioned.partition import Partition, Passes
from kmdstats.fitting.partitioned.scores import ScorePass
from kmdstats.formula.exogeneity import Coverage
from kmdstats.gram.backend import worst_rows
from kmdstats.gram.grid import has_grid, low_rank_gram
from kmdstats.gram.lowrank import Landmarks
from kmdstats.gram.refinement import Attempt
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


@dataclass(frozen=True)
class Projection:
    """The partitions as one set of landmarks sees them. A given rank has no ``attempt``."""

    partitions: Passes
    space: Space
    kernel_map: KernelMap
    landmarks: Landmarks
    attempt: Attempt | None
    takes_shortcuts: bool = True

    @cached_property
    def sums(self) -> tuple[Array, float, Array, Array]:
        """Φ′√w Z, the share of the trace that Φ keeps, the points that it serves worst, and R."""
        space, kernel_map, landmarks = self.space, self.kernel_map, self.landmarks
        takes_shortcuts = self.takes_shortcuts

        def work(part: Partition) -> tuple[object, ...]:
            points = kernel_map.embed(part.conditioning)
            gram = low_rank_gram(kernel_map.kernel, points, landmarks, takes_shortcuts)
            columns = part.with_instruments(space)
            projected, omitted = gram.project(part.root_weights[:, None] * columns), gram.omitted()
            assert omitted is not None
            rows = worst_rows(omitted)
            worst = np.column_stack([omitted[rows], points[rows]])
            return (
                projected,
                gram.diagonal().sum(),
                omitted.sum(),
                [worst],
                [orthonormalise(columns)[1]],
            )

        projected, kept, omitted, worst, triangles = self.partitions.sums(work)
        rows, triangle = np.concatenate(worst), orthonormalise(np.concatenate(triangles))[1]
        return projected, kept / (kept + omitted), rows[worst_rows(rows[:, 0]), 1:], triangle

    def without_shortcuts(self) -> Projection | None:
        has_any = self.takes_shortcuts and has_grid(self.kernel_map.kernel)
        return replace(self, takes_shortcuts=False) if has_any else None

    def refined(self) -> Projection | None:
        if self.attempt is None or (closer := self.attempt.closer(self.sums[2])) is None:
            return None
        return replace(self, landmarks=closer.landmarks, attempt=closer)


class Scored:
    """The estimate at one rank, with the sums over rows of its score pass."""

    def __init__(
        self,
        projection: Projection,
        equation_roots: Array,
        groups: list[str],
        n: int,
    ) -> None:
        specification, self.n = projection.partitions.specification, n
        (projected, _, _, triangle), space = projection.sums, projection.space
        extra = linear_instruments(space.values[:1], space).shape[1]
        compressed = Compressed(specification, triangle, projected, extra)
        self.estimate: KernelEstimate = compressed.estimate(equation_roots)
        expansion, controls = (
            self.estimate.expansion,
            self.estimate.problem.transform.annihilator.basis,
        )
        suspects = Coverage(specification).endogenous_parameters()
        self.endogenous = [name for name in specification.model_names if name in suspects]
        self.exogenous = ~np.isin(specification.model_names, self.endogenous)
        self.directions = directions(self.estimate, self.exogenous, triangle[:, -extra:])
        to_rows, basis_features = compressed.to_rows, compressed.features @ expansion.basis
        work = ScorePass(
            space,
            projection.kernel_map,
            projection.landmarks,
            projection.takes_shortcuts,
            to_rows @ expansion.residuals,
            to_rows @ expansion.basis,
            to_rows @ controls,
            [each.mapped(to_rows) for each in self.directions],
            basis_features,
            compressed.features @ controls,
            expansion.loadings,
            sensitivity(self.estimate),
            influence_map(self.estimate),
        )
        sums = projection.partitions.sums(work, groups)
        self.meat, self.exposed, self.clusters, self.shares, self.features, *self.noises = sums
        jacobian = np.concatenate(basis_features @ expansion.loadings)
        self.law = null_law(self.features, jacobian, n)
        self.null_mean = self.law.weights.sum() * n

    def is_accurate(self) -> bool:
        expansion, to_estimates = self.estimate.expansion, influence_map(self.estimate)
        variances = (to_estimates @ self.meat @ to_estimates.T).diagonal()[: len(expansion.params)]
        return expansion.is_exact_fit or within_tolerance(self.exposed, variances, self.null_mean)

    def strength(self, clusters: list[int]) -> dict[str, Strength]:
        n_controls = self.estimate.expansion.controls.shape[1]
        used = used_columns(self.estimate, self.exogenous, n_controls)
        return {
            name: sums.strength(direction.linear, self.n, used, clusters)
            for name, direction, sums in zip(self.endogenous, self.directions, self.noises)
        }

    def test(self) -> TestResult | str:
        """The spectral test, or why there is nothing to test."""
        estimate, n = self.estimate, self.n
        if reason := why_untestable(estimate.expansion, self.null_mean, np.trace(self.features)):
            return reason
        resampler = Resampler(Independent(n), np.random.default_rng(0), 999)
        return spectral_result(estimate.projected_form / n, self.law, resampler)
