"""KMD on partitioned rows: two passes for each rank that is tried."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array
from kmdstats.estimation.accuracy import sensitivity, within_tolerance
from kmdstats.estimation.dependence import Independent
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.partitioned.compression import Compressed
from kmdstats.fitting.partitioned.partitions import Partition, Partitions
from kmdstats.fitting.partitioned.scores import ScorePass
from kmdstats.formula.exogeneity import Coverage
from kmdstats.gram.backend import worst_rows
from kmdstats.gram.lowrank import Landmarks, LowRank
from kmdstats.gram.refinement import Attempt
from kmdstats.inference.bootstrap import why_untestable
from kmdstats.inference.covariances.sandwich import influence_map
from kmdstats.inference.resampling import Resampler, TestResult
from kmdstats.inference.spectral import null_law, spectral_result
from kmdstats.inference.strength import noise_from_features, own_directions
from kmdstats.kernels.space import KernelMap


@dataclass(frozen=True)
class Projection:
    """The partitions as one set of landmarks sees them. A given rank has no ``attempt``."""

    partitions: Partitions
    kernel_map: KernelMap
    landmarks: Landmarks
    attempt: Attempt | None

    @cached_property
    def sums(self) -> tuple[Array, float, Array]:
        """Φ′√w Z, the share of the trace that Φ keeps, and the points that it serves worst."""
        kernel_map, landmarks = self.kernel_map, self.landmarks

        def work(part: Partition) -> tuple[object, ...]:
            gram = LowRank(kernel_map.kernel, kernel_map.embed(part.conditioning), landmarks)
            projected = gram.project(part.root_weights[:, None] * part.columns)
            omitted = gram.omitted()
            rows = worst_rows(omitted)
            worst = np.column_stack([omitted[rows], gram.points[rows]])
            return projected, gram.diagonal().sum(), omitted.sum(), [worst]

        _, projected, kept, omitted, worst = self.partitions.reduce(work)
        rows = np.concatenate(worst)
        return projected, kept / (kept + omitted), rows[worst_rows(rows[:, 0]), 1:]

    def refined(self) -> Projection | None:
        if self.attempt is None or (closer := self.attempt.closer(self.sums[2])) is None:
            return None
        return replace(self, landmarks=closer.landmarks, attempt=closer)


class Scored:
    """The estimate at one rank, with the sums over rows of its score pass."""

    def __init__(
        self,
        projection: Projection,
        triangle: Array,
        equation_roots: Array,
        groups: list[str],
        n: int,
    ) -> None:
        specification, self.n = projection.partitions.specification, n
        compressed = Compressed(specification, triangle, projection.sums[0])
        self.estimate: KernelEstimate = compressed.estimate(equation_roots)
        expansion, controls = (
            self.estimate.expansion,
            self.estimate.problem.transform.annihilator.basis,
        )
        suspects = Coverage(specification).endogenous_parameters()
        self.endogenous = [name for name in specification.model_names if name in suspects]
        self.directions = own_directions(
            self.estimate, ~np.isin(specification.model_names, self.endogenous)
        )
        to_rows, basis_features = compressed.to_rows, compressed.features @ expansion.basis
        work = ScorePass(
            projection.kernel_map,
            projection.landmarks,
            to_rows @ expansion.residuals,
            to_rows @ expansion.basis,
            to_rows @ controls,
            [to_rows @ expansion.basis @ signal for _, signal in self.directions],
            basis_features,
            compressed.features @ controls,
            expansion.loadings,
            sensitivity(self.estimate),
            influence_map(self.estimate),
        )
        sums = projection.partitions.reduce(work, groups)
        _, self.meat, self.exposed, self.clusters, self.shares, self.features, *self.signals = sums
        self.jacobian = np.concatenate(basis_features @ expansion.loadings)
        self.law = null_law(self.features, self.jacobian, n)[0]
        self.null_mean = self.law.weights.sum() * n

    def is_accurate(self) -> bool:
        expansion, to_estimates = self.estimate.expansion, influence_map(self.estimate)
        variances = (to_estimates @ self.meat @ to_estimates.T).diagonal()[: len(expansion.params)]
        return expansion.is_exact_fit or within_tolerance(self.exposed, variances, self.null_mean)

    def strength(self) -> dict[str, float]:
        return {
            name: 1 / noise_from_features(self.estimate, direction, signal, self.jacobian)
            for name, (direction, _), signal in zip(self.endogenous, self.directions, self.signals)
        }

    def test(self) -> TestResult | str:
        """The spectral test, or why there is nothing to test."""
        estimate, n = self.estimate, self.n
        if reason := why_untestable(estimate.expansion, self.null_mean, np.trace(self.features)):
            return reason
        resampler = Resampler(Independent(n), np.random.default_rng(0), 999)
        return spectral_result(estimate.projected_form / n, self.law, resampler)
