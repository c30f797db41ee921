"""The fit on partitioned rows: the estimate, its covariance, strength and test."""

from __future__ import annotations

from typing import Any

import numpy as np

from kmdstats.arrays import evenly_spaced
from kmdstats.data.clusters import cluster_parts
from kmdstats.estimation.accuracy import sensitivity, within_tolerance
from kmdstats.estimation.estimate import Estimate, SingularMomentsError
from kmdstats.formula.exogeneity import Coverage
from kmdstats.gram.backend import POOL_ROWS, TOLERANCES, affordable_rank, edge_rows
from kmdstats.gram.lowrank import Landmarks
from kmdstats.inference.bootstrap import why_untestable
from kmdstats.inference.covariance import influence_map
from kmdstats.inference.dependence import Independent, cluster_correction
from kmdstats.inference.resampling import Resampler
from kmdstats.inference.spectral import null_law, spectral_outcome
from kmdstats.inference.strength import noise_from_features, own_directions
from kmdstats.kernels.space import KernelMap
from kmdstats.partitioned.compression import Compressed
from kmdstats.partitioned.scores import ScorePass
from kmdstats.partitioned.source import PartitionedSource
from kmdstats.partitioned.survey import refuse
from kmdstats.report.outcomes import HypothesisTest
from kmdstats.report.record import KernelRecord, Record
from kmdstats.workflow import recording, testing
from kmdstats.workflow.fit import require_clusters
from kmdstats.workflow.options import FitOptions


class PartitionedFit:
    """The estimate at one rank, with the sums of its score pass."""

    def __init__(
        self,
        source: PartitionedSource,
        options: FitOptions,
        groups: list[str],
        compressed: Compressed,
        kernel_map: KernelMap,
        landmarks: Landmarks,
    ) -> None:
        specification, self.source, self.options = source.specification, source, options
        estimate = compressed.estimate(source.options.equation_roots(specification.labels))
        self.estimate: Estimate = estimate
        expansion, controls = estimate.expansion, estimate.problem.transform.annihilator.basis
        suspects = Coverage(specification).endogenous_parameters()
        self.endogenous = [name for name in specification.model_names if name in suspects]
        self.directions = own_directions(
            estimate, ~np.isin(specification.model_names, self.endogenous)
        )
        to_rows, basis_features = compressed.to_rows, compressed.features @ expansion.basis
        work = ScorePass(
            kernel_map,
            landmarks,
            to_rows @ expansion.residuals,
            to_rows @ expansion.basis,
            to_rows @ controls,
            [to_rows @ expansion.basis @ signal for _, signal in self.directions],
            basis_features,
            compressed.features @ controls,
            expansion.loadings,
            sensitivity(estimate),
        )
        _, meat, exposed, clusters, self.features, *self.signals = source.blocks.reduce(
            work, groups
        )
        self.clusters = [clusters] * bool(groups)
        if groups:
            require_clusters(clusters)
        to_estimates = influence_map(estimate.problem, expansion, estimate.bread)
        self.covariance = to_estimates @ meat @ to_estimates.T
        self.jacobian = np.concatenate(basis_features @ expansion.loadings)
        self.law = null_law(self.features, self.jacobian, source.moments.count)[0]
        self.null_mean = self.law.weights.sum() * source.moments.count
        variances = self.covariance.diagonal()[: len(expansion.params)]
        self.accurate = expansion.is_exact_fit or within_tolerance(
            exposed, variances, self.null_mean
        )

    def record(self, kernel: KernelRecord) -> Record:
        source, estimate, n = self.source, self.estimate, self.source.moments.count
        counts, covariance = recording.parameter_counts(estimate.expansion, 0), self.covariance
        weighted = source.blocks.read.weights is not None
        sample = recording.sample_record(
            source.specification, n, source.dropped, weighted, self.clusters, counts
        )
        if self.options.corrected:
            k = int(counts.max())
            factor = (
                cluster_correction(self.clusters[0], n, k)
                if self.clusters
                else Independent(n).correction(k)
            )
            covariance = recording.per_equation_correction(
                factor * covariance, estimate.expansion, counts, n
            )
        strengths = {
            name: 1 / noise_from_features(estimate, direction, signal, self.jacobian)
            for name, (direction, _), signal in zip(self.endogenous, self.directions, self.signals)
        }
        names, objective = estimate.problem.model.names, estimate.quadratic_form / n**2
        numbers = recording.Numbers(names, estimate.expansion, covariance, objective, strengths, {})
        return recording.make_record(source.specification, numbers, self.options, sample, kernel)

    def test(self) -> HypothesisTest:
        n = self.source.moments.count
        if reason := why_untestable(
            self.estimate.expansion, self.null_mean, np.trace(self.features)
        ):
            return testing.no_test("spectral", reason)
        resampler = Resampler(Independent(n), np.random.default_rng(0), 999)
        outcome = spectral_outcome(self.estimate.projected_form / n, self.law, resampler)
        return testing.as_test(testing.SPECIFICATION, "spectral", outcome)


def fit_partitions(
    source: PartitionedSource, options: FitOptions, groups: list[Any]
) -> tuple[Record, HypothesisTest]:
    """The record and the spectral test: two passes to sample, and two for each rank tried."""
    if options.statistic == "U":
        raise refuse("statistic='U'")
    if options.cov_type in ("HAC", "misspecified"):
        raise refuse(f"cov_type={options.cov_type!r}")
    if groups and (len(groups) > 1 or not isinstance(groups[0], str)):
        raise refuse("Two-way clustering, or an array for groups,", "Name one column. ")
    space, rank, group = (
        source.space,
        source.options.rank,
        list(cluster_parts(groups[0], source.blocks.frame.columns)) if groups else [],
    )
    cautions = source.blocks.cluster_doubts(group)
    kernel_map = space.fit(source.options.kernel, source.options.standardize)
    points = kernel_map.embed(space.values)
    even = points[evenly_spaced(len(points), POOL_ROWS)]
    pool = np.concatenate([even, points[edge_rows(points)], kernel_map.embed(source.edges)])
    max_rank = rank or affordable_rank(source.moments.count)
    for tolerance in TOLERANCES:
        landmarks = Landmarks.choose(kernel_map.kernel, pool, 0 if rank else tolerance, max_rank)[0]
        compressed, share, worst = source.project(kernel_map, landmarks)
        pool = np.concatenate([pool, worst])
        is_last = bool(rank) or landmarks.rank == max_rank or tolerance == TOLERANCES[-1]
        try:
            fit = PartitionedFit(source, options, group, compressed, kernel_map, landmarks)
        except SingularMomentsError:
            if is_last:
                raise
            continue
        if is_last or fit.accurate:
            break
    truncated = not (rank or fit.accurate)
    kernel = recording.kernel_record(space, kernel_map, landmarks.rank, share, truncated)
    return recording.with_caveats(fit.record(kernel), (), cautions), fit.test()
