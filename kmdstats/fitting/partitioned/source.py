"""A Dask DataFrame as a source."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kmdstats.arrays import Array, column_norms, evenly_spaced
from kmdstats.data.clusters import cluster_parts, require_clusters
from kmdstats.estimation.accuracy import until_accurate
from kmdstats.estimation.dependence import Meat
from kmdstats.fitting.partitioned.partitions import Partition, Partitions
from kmdstats.fitting.partitioned.sampling import even_sample
from kmdstats.fitting.partitioned.solve import Projection, Scored
from kmdstats.fitting.partitioned.survey import Reader, refuse, survey
from kmdstats.fitting.screening import Factorised, needs_screening
from kmdstats.fitting.solution import Solution, kernel_record
from kmdstats.fitting.source import Findings, model_features, validated
from kmdstats.formula.evaluation import conditioning_layout
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.specification import Specification
from kmdstats.gram.backend import POOL_ROWS, affordable_rank, edge_rows
from kmdstats.gram.lowrank import Landmarks
from kmdstats.gram.refinement import Attempt
from kmdstats.inference.covariances.sandwich import influence_map
from kmdstats.kernels.space import Space
from kmdstats.options import FitOptions, ModelOptions
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.summaries import ColumnSummary

SUPPORTED = {
    "approximation='auto'",
    "approximation='lowrank'",
    "estimator='kmd'",
    "statistic='V'",
    "cov_type='HC0'",
    "cov_type='HC1'",
    "cov_type='cluster'",
}


@dataclass(frozen=True)
class PartitionedSource:
    """The lazy frame, with a summary and the extreme rows of its conditioning variables."""

    partitions: Partitions
    options: ModelOptions
    dropped: dict[str, int]
    summary: ColumnSummary
    edges: Array

    @classmethod
    def of(
        cls,
        plan: FormulaPlan,
        frame: Any,
        options: ModelOptions,
        weights: Any,
        subset: Any,
        missing: str,
    ) -> PartitionedSource:
        """Two passes: one for levels and transforms, one for summaries and cross-products."""
        start, fixed = plan.parameters.start, plan.parameters.fixed
        cls.require_support(model_features(start, fixed, plan.absorb, subset, weights, options))
        frame = frame.copy()  # assigning a column changes a Dask frame in place
        read = Reader(tuple(plan.factors.values()), weights, missing)
        specification, read, dropped = survey(plan, read.narrow(frame), read)
        q = len(specification.equations)

        def work(part: Partition) -> tuple[Any, ...]:
            values, roots = part.conditioning, part.root_weights
            edges = values[np.concatenate([values.argmin(axis=0), values.argmax(axis=0)])]
            outcomes = part.columns[:, -q:].T
            differs = [[(y != roots * column).any() for column in values.T] for y in outcomes]
            triangle = orthonormalise(part.columns)[1]
            return (
                ColumnSummary.of(values),
                [triangle],
                roots @ roots,
                [edges],
                np.array(differs, int),
            )

        found = Partitions(frame, specification, read).reduce(work)
        fingerprint, summary, triangles, weight, edges, differs = found
        mean_weight, copies = weight / summary.count, np.flatnonzero((differs == 0).any(axis=1))
        triangle = orthonormalise(np.concatenate(triangles))[1] / np.sqrt(mean_weight)
        norms = column_norms(triangle)
        factorised = (
            Factorised(triangle, norms, 0 * norms, summary.count)
            if needs_screening(specification)
            else None
        )
        specification = validated(specification, options, summary, copies.tolist(), factorised)
        partitions = Partitions(frame, specification, read, mean_weight, fingerprint)
        return cls(partitions, options, dropped, summary, np.concatenate(edges))

    @property
    def specification(self) -> Specification:
        return self.partitions.specification

    @staticmethod
    def require_support(features: Iterable[str]) -> None:
        for feature in features:
            if feature not in SUPPORTED:
                raise refuse(feature)

    @cached_property
    def space(self) -> Space:
        values = even_sample(self.partitions, self.summary)
        names, categorical = conditioning_layout(self.specification)
        return Space(values, tuple(names), categorical, self.summary, np.arange(len(values)))

    def _first_projection(self) -> Projection:
        kernel_map, rank = (
            self.space.fit(self.options.kernel, self.options.standardize),
            self.options.rank,
        )
        points = kernel_map.embed(self.space.values)
        even = points[evenly_spaced(len(points), POOL_ROWS)]
        pool = np.concatenate([even, points[edge_rows(points)], kernel_map.embed(self.edges)])
        if rank:
            landmarks = Landmarks.choose(kernel_map.kernel, pool, 0, rank)[0]
            return Projection(self.partitions, self.space, kernel_map, landmarks, None)
        attempt = Attempt.of(kernel_map.kernel, pool, affordable_rank(self.summary.count))
        return Projection(self.partitions, self.space, kernel_map, attempt.landmarks, attempt)

    def findings(self, estimator: str, options: FitOptions, groups: Sequence[Any]) -> Findings:
        names = [
            name for given in groups for name in cluster_parts(given, self.partitions.frame.columns)
        ]
        cautions, n = self.partitions.cluster_doubts(names), self.summary.count
        roots = self.options.equation_roots(self.specification.labels)
        scored, projection, accurate = until_accurate(
            self._first_projection(),
            lambda projection: Scored(projection, roots, names, n),
            lambda scored: bool(self.options.rank) or scored.is_accurate(),
        )
        clusters, estimate = [scored.clusters] * bool(names), scored.estimate
        for count in clusters:
            require_clusters(count)
        rank, share = projection.landmarks.rank, projection.sums[1]
        kernel = kernel_record(self.space, projection.kernel_map, rank, share, not accurate)
        objective, details = estimate.quadratic_form / n**2, {}
        if scored.endogenous and (covariates := Coverage(self.specification).covariates()):
            details["Not checked on Dask"] = (
                f"whether the estimate rests on the form of {', '.join(covariates)}, which "
                "controls= would rule out"
            )
        return Findings(
            Solution("KMD", estimate, scored.strength(clusters), details, objective, kernel),
            influence_map(estimate),
            [Meat(scored.meat, *clusters)],
            n,
            self.dropped,
            self.partitions.read.weights is not None,
            clusters,
            cautions,
            scored.shares.effective,
            test=scored.test(),
        )
