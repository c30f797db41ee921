"""A Dask DataFrame as a source."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array, column_norms
from kmdstats._utils.split import summed
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.data.clusters import cluster_parts
from kmdstats.estimation.dependence.base import Independent
from kmdstats.fitting.estimators import Estimator
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.partitioned.absorbed import AbsorbedPasses
from kmdstats.fitting.partitioned.fit import SummedRows, default_test, solve_in_passes
from kmdstats.fitting.partitioned.partition import Partition, Passes
from kmdstats.fitting.partitioned.partitions import (
    CLUSTER,
    Partitions,
    effect_column,
    valued_factors,
)
from kmdstats.fitting.partitioned.sampling import even_sample
from kmdstats.fitting.partitioned.solve import Scored
from kmdstats.fitting.partitioned.split.clusters import SplitClusters
from kmdstats.fitting.partitioned.split.cutting import split_rows
from kmdstats.fitting.partitioned.split.dataset import SplitDataset, SplitSample
from kmdstats.fitting.partitioned.split.effects import Levels, SplitEffects
from kmdstats.fitting.partitioned.split.levels import keys_under_clusters, learn_levels
from kmdstats.fitting.partitioned.split.rows import SplitRows
from kmdstats.fitting.partitioned.support import unsupported_in_fit, unsupported_in_model
from kmdstats.fitting.partitioned.survey import Reader, refuse, survey
from kmdstats.fitting.recording import make_record
from kmdstats.fitting.screening import Factorised, needs_screening
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.source import validated
from kmdstats.fitting.task import Task
from kmdstats.formula.absorbed import Effect
from kmdstats.formula.evaluation import conditioning_layout
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.specification import Specification
from kmdstats.kernels.space import Space
from kmdstats.options import FitOptions, ModelOptions, split_groupings
from kmdstats.partialling.collinearity import orthonormalise

#: Each block of rows holds the cross-products of the instruments' dummies as a dense matrix.
MOST_DUMMIES = 2_000


def _overview(values: Array, outcomes: Array, roots: Array | float) -> tuple[Any, ...]:
    """Of the conditioning ``values``: a summary, the extreme rows, and which differ from which of
    the ``outcomes``, which have been multiplied by ``roots``."""
    edges = values[np.concatenate([values.argmin(axis=0), values.argmax(axis=0)])]
    differs = [[(y != roots * column).any() for column in values.T] for y in outcomes.T]
    return ColumnSummary.of(values), [edges], np.array(differs, int)


@dataclass(frozen=True)
class PartitionedSource:
    """The lazy frame, with a summary and the extreme rows of its conditioning variables, and the
    ``levels`` of any absorbed effects."""

    partitions: Partitions
    options: ModelOptions
    dropped: dict[str, int]
    levels: Levels | None = None
    summary: Any = None
    edges: Any = None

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
        """One pass for levels and transforms, and then those for summaries and cross-products."""
        start = plan.parameters.start
        fixed = plan.parameters.fixed
        cls.refuse_any(unsupported_in_model(start, fixed, plan.absorb, subset, weights, options))
        frame = frame.copy()  # assigning a column changes a Dask frame in place
        read = Reader(tuple(plan.factors.values()), weights, missing)

        def surveyed(singletons: dict[Effect, Array]) -> PartitionedSource:
            without = replace(read, singletons=singletons)
            specification, learned, dropped, n = survey(plan, read.narrow(frame), without)
            return cls(Partitions(frame, specification, learned, n=n), options, dropped)

        source = surveyed({})
        return source._with_effects(surveyed) if plan.absorb else source._without_effects()

    def _without_effects(self) -> PartitionedSource:
        q = len(self.specification.equations)

        def work(part: Partition) -> tuple[Any, ...]:
            roots = part.root_weights
            overview = _overview(part.conditioning, part.columns[:, -q:], roots)
            return [orthonormalise(part.columns)[1]], roots @ roots, *overview

        fingerprint, triangles, weight, *overview = self.partitions.reduce(work)
        n = self.partitions.n
        triangle = orthonormalise(np.concatenate(triangles))[1] / np.sqrt(weight / n)
        norms = column_norms(triangle)
        partitions = replace(self.partitions, mean_weight=weight / n, fingerprint=fingerprint)
        source = replace(self, partitions=partitions)
        return source._validated(Factorised(triangle, norms, 0 * norms, n), *overview)

    def _with_effects(
        self, surveyed: Callable[[dict[Effect, Array]], PartitionedSource]
    ) -> PartitionedSource:
        """``surveyed`` gives the source that learns its terms without some singletons."""
        partitions, rows, levels, n_singletons = learn_levels(self.partitions)
        with closing(rows):
            dropped = self.dropped | ({"singleton": n_singletons} if n_singletons else {})
            factors = valued_factors(self.specification)
            if n_singletons and any(each.levels or each.states for each in factors.values()):
                # A level may have occurred only among them, and a mean must not count them.
                again = surveyed(partitions.read.singletons)
                others = again.specification.factors
                if any(f.states or f.levels != others[c].levels for c, f in factors.items()):
                    rows.close()
                    return again._with_effects(surveyed)
            source = replace(self, partitions=partitions, dropped=dropped, levels=levels)
            dataset = source._dataset(rows, levels.keys)
            columns = (dataset.evaluation.conditioning(), dataset.evaluation.outcomes({}))
            return source._validated(dataset.factorised, *summed(_overview, *columns, 1.0))

    def _validated(
        self, factorised: Factorised, summary: ColumnSummary, edges: list[Array], differs: Array
    ) -> PartitionedSource:
        """With the specification checked against the `_overview` of the rows."""
        copies = np.flatnonzero((differs == 0).any(axis=1)).tolist()
        screened = factorised if needs_screening(self.specification) else None
        specification = validated(self.specification, self.options, summary, copies, screened)
        partitions = replace(self.partitions, specification=specification)
        return replace(self, partitions=partitions, summary=summary, edges=np.concatenate(edges))

    @property
    def specification(self) -> Specification:
        return self.partitions.specification

    @staticmethod
    def refuse_any(unsupported: Iterable[str]) -> None:
        for feature in unsupported:
            raise refuse(feature)

    def _dataset(self, rows: SplitRows, keys: list[Array | None]) -> SplitDataset:
        """``keys`` are those of the effects that cross the blocks."""
        sample = SplitSample.of(rows, self.dropped, self.partitions.read.weights is not None)
        effects = partial(SplitEffects, rows, self.levels, keys) if self.levels else None
        return SplitDataset(self.specification, sample, self.options, effects=effects)

    @contextmanager
    def _task(self, options: FitOptions, groups: list[str], cautions: list[str]) -> Iterator[Task]:
        """The task of the split rows, which Dask holds until the context ends."""
        levels = self.levels
        key = effect_column(levels.largest) if levels else None
        with closing(split_rows(self.partitions, groups, CLUSTER if groups else key)) as rows:
            dependence = SplitClusters.of_rows(rows) if groups else Independent(rows.n)
            keys = levels.keys if levels else []
            if levels and groups:
                label = self.specification.absorb[levels.largest].label
                keys = keys_under_clusters(rows, levels, label)
            yield Task(self._dataset(rows, keys), options, dependence, groups, cautions)

    def fit(self, estimator: Estimator, options: FitOptions, keywords: Mapping[str, Any]) -> Fit:
        groupings = split_groupings(keywords.get("groups"))
        self.refuse_any(unsupported_in_fit(estimator, options, groupings))
        specification = self.specification
        columns = self.partitions.frame.columns
        groups = [name for given in groupings for name in cluster_parts(given, columns)]
        cautions = self.partitions.cluster_doubts(groups)
        is_weighted = self.partitions.read.weights is not None
        split_task = partial(self._task, options, groups, cautions)
        if not estimator.uses_kernel:
            self._require_few_dummies(estimator)
            with split_task() as task:
                record = make_record(specification, estimator, estimator.solution(task), task, None)
            return Fit(specification, record, estimator, split_task=split_task)

        counts = (0, 0)
        if self.levels is None:
            solution, scored = self._kernel_minimum(self.partitions, groups, 0)
        else:
            with split_task() as task:
                counts = (task.n_absorbed, task.n_unnested)
                solution, scored = self._kernel_minimum(AbsorbedPasses(task), groups, counts[1])
        rows = SummedRows(scored, options, cautions, self.dropped, is_weighted, *counts)
        record = make_record(specification, estimator, solution, rows, None)
        return Fit(
            specification, record, estimator, None, default_test(scored), split_task=split_task
        )

    def _require_few_dummies(self, estimator: Estimator) -> None:
        count = sum(self.specification.instrument_widths)
        if estimator.uses_instruments and count > MOST_DUMMIES:
            raise refuse(f"estimator={estimator.name!r} with over {MOST_DUMMIES:,} instruments")

    @cached_property
    def _sampled(self) -> list[Array]:
        """Holds an even sample of the conditioning values, once the first fit has taken it."""
        return []

    def _space(self, passes: Passes) -> Space:
        if not self._sampled:
            self._sampled.append(even_sample(passes, self.summary))
        (values,) = self._sampled
        names, categorical = conditioning_layout(self.specification)
        return Space(values, tuple(names), categorical, self.summary, np.arange(len(values)))

    def _kernel_minimum(
        self, passes: Passes, groups: list[str], n_unnested: int
    ) -> tuple[Solution, Scored]:
        solution, scored, _ = solve_in_passes(
            passes, self._space(passes), self.edges, self.options, groups, n_unnested
        )
        if solution.strength and (covariates := Coverage(self.specification).covariates()):
            unchecked = (
                f"whether the estimate rests on the form of {', '.join(covariates)}, which "
                "controls= would rule out"
            )
            solution = replace(solution, details={"Not checked on Dask": unchecked})
        return solution, scored
