"""A Dask DataFrame as a source."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array, column_norms
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.data.clusters import cluster_parts
from kmdstats.errors import listing
from kmdstats.fitting.estimators import Estimator
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.partitioned.first_stage import first_stage
from kmdstats.fitting.partitioned.fit import Scores, SummedRows, default_test, solve_in_passes
from kmdstats.fitting.partitioned.linear import LinearPasses
from kmdstats.fitting.partitioned.partition import Partition
from kmdstats.fitting.partitioned.partitions import Partitions
from kmdstats.fitting.partitioned.sampling import even_sample
from kmdstats.fitting.partitioned.solve import Scored
from kmdstats.fitting.partitioned.support import unsupported_in_fit, unsupported_in_model
from kmdstats.fitting.partitioned.survey import Reader, refuse, survey
from kmdstats.fitting.recording import make_record
from kmdstats.fitting.screening import Factorised, needs_screening
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.source import validated
from kmdstats.formula.design import Design, build_design, term_width
from kmdstats.formula.evaluation import conditioning_layout
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.specification import Specification
from kmdstats.kernels.space import Space
from kmdstats.options import FitOptions, ModelOptions, split_groupings
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.report.first_stage import FirstStage

#: A partition holds its linear instruments as dense columns.
MOST_INSTRUMENTS = 200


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
        start = plan.parameters.start
        fixed = plan.parameters.fixed
        cls.refuse_any(unsupported_in_model(start, fixed, plan.absorb, subset, weights, options))
        frame = frame.copy()  # assigning a column changes a Dask frame in place
        read = Reader(tuple(plan.factors.values()), weights, missing)
        specification, read, dropped = survey(plan, read.narrow(frame), read)
        q = len(specification.equations)

        def work(part: Partition) -> tuple[Any, ...]:
            values = part.conditioning
            roots = part.root_weights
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

        totals = Partitions(frame, specification, read).reduce(work)
        fingerprint, summary, triangles, weight, edges, differs = totals
        mean_weight = weight / summary.count
        copies = np.flatnonzero((differs == 0).any(axis=1))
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
    def refuse_any(unsupported: Iterable[str]) -> None:
        for feature in unsupported:
            raise refuse(feature)

    @cached_property
    def space(self) -> Space:
        values = even_sample(self.partitions, self.summary)
        names, categorical = conditioning_layout(self.specification)
        return Space(values, tuple(names), categorical, self.summary, np.arange(len(values)))

    def fit(self, estimator: Estimator, options: FitOptions, keywords: Mapping[str, Any]) -> Fit:
        groupings = split_groupings(keywords.get("groups"))
        self.refuse_any(unsupported_in_fit(estimator, options, groupings))
        columns = self.partitions.frame.columns
        names = [name for given in groupings for name in cluster_parts(given, columns)]
        cautions = self.partitions.cluster_doubts(names)
        roots = self.options.equation_roots(self.specification.labels)
        test = None
        scores: Scores
        if estimator.uses_kernel:
            solution, scored = self._kernel_minimum(names)
            scores, test = scored, default_test(scored)
        elif estimator.uses_instruments:
            solution, scores = self._linear_passes(names).two_stage(roots)
        else:
            solution, scores = LinearPasses(self.partitions, Design(), names).least_squares(roots)
        is_weighted = self.partitions.read.weights is not None
        rows = SummedRows(scores, options, cautions, self.dropped, is_weighted)
        record = make_record(self.specification, estimator, solution, rows, None)

        def first_stage_in_passes() -> FirstStage:
            return first_stage(self._linear_passes(names), record, options.small_sample)

        fit = Fit(self.specification, record, estimator, None, test)
        return replace(fit, first_stage_in_passes=first_stage_in_passes)

    def _kernel_minimum(self, groups: list[str]) -> tuple[Solution, Scored]:
        solution, scored, _ = solve_in_passes(
            self.partitions, self.space, self.edges, self.options, groups
        )
        if solution.strength and (covariates := Coverage(self.specification).covariates()):
            unchecked = (
                f"whether the estimate rests on the form of {', '.join(covariates)}, which "
                "controls= would rule out"
            )
            solution = replace(solution, details={"Not checked on Dask": unchecked})
        return solution, scored

    def _linear_passes(self, groups: list[str]) -> LinearPasses:
        """With the linear instruments as dense columns, of which there must be few."""
        specification = self.specification
        factors = specification.factors
        if sum(term_width(term, factors) for term in specification.conditioning) > MOST_INSTRUMENTS:
            raise refuse(f"A linear first stage with over {MOST_INSTRUMENTS} instruments")
        labels = [
            code for term in specification.conditioning for code in term if factors[code].levels
        ]
        if shared := set(specification.columns_of(labels)) & set(groups):
            # In memory, the strength of such dummies is taken as for independent rows.
            raise refuse(f"Clustering by {listing(sorted(shared))}, which is also an instrument,")
        design = build_design(specification.instrument_terms(), factors, {})
        return LinearPasses(self.partitions, design, groups)
