"""A Dask DataFrame as a model's rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.estimation.columns import orthonormalise
from kmdstats.formula.evaluation import conditioning_layout, require_rows
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.specification import Specification
from kmdstats.gram.backend import worst_rows
from kmdstats.gram.lowrank import Landmarks, LowRank
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.moments import Moments
from kmdstats.partitioned.compression import Compressed, Layout
from kmdstats.partitioned.passes import reduce_partitions
from kmdstats.partitioned.sampling import even_sample
from kmdstats.partitioned.survey import Reader, refuse, survey
from kmdstats.workflow.dataset import warn_about_constants
from kmdstats.workflow.options import ModelOptions


@dataclass(frozen=True)
class PartitionedSource:
    """The lazy ``frame``, with R of √w Z for weights of mean one, and its extreme rows."""

    frame: Any
    layout: Layout
    options: ModelOptions
    dropped: dict[str, int]
    moments: Moments
    triangle: Array
    mean_weight: float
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
        """Two passes: one for levels and transforms, one for moments and cross-products."""
        unsupported = {
            "A nonlinear model (start=)": plan.parameters.start,
            "fixed=": plan.parameters.fixed,
            "absorb=": plan.absorb,
            "subset=": subset is not None,
            "An array for weights=": not (weights is None or isinstance(weights, str)),
            "approximation='none'": options.approximation == "none",
            "equation_weights='inverse_variance'": str(options.equation_weights)
            == "inverse_variance",
        }
        for what in filter(unsupported.get, unsupported):
            raise refuse(what)
        read = Reader(tuple(plan.raw), weights, missing)
        specification, dropped = survey(plan, read.narrow(frame), read)
        layout = Layout(specification, read)

        def work(part: pd.DataFrame) -> tuple[Any, ...] | None:
            if not len(sample := read(part)):
                return None
            block = layout.block(sample)
            values, weight = block.conditioning, np.sum(block.root_weights**2)
            edges = values[np.concatenate([values.argmin(axis=0), values.argmax(axis=0)])]
            return Moments.of(values), [orthonormalise(block.columns)[1]], weight, [edges]

        moments, triangles, weight, edges = reduce_partitions(read.narrow(frame), work)
        mean_weight, stacked = weight / moments.count, np.concatenate(triangles)
        require_rows(moments.count, stacked.shape[1] - len(specification.equations))
        Coverage(specification).refuse_conditioning_on_outcome()
        warn_about_constants(conditioning_layout(specification)[0], moments, False)
        triangle = orthonormalise(stacked)[1] / np.sqrt(mean_weight)
        return cls(
            frame, layout, options, dropped, moments, triangle, mean_weight, np.concatenate(edges)
        )

    @property
    def specification(self) -> Specification:
        return self.layout.specification

    @cached_property
    def space(self) -> Space:
        values = even_sample(
            self.layout.read.narrow(self.frame), self.layout.conditioning, self.moments
        )
        names, categorical = conditioning_layout(self.specification)
        return Space(values, tuple(names), categorical, self.moments, np.arange(len(values)))

    def project(
        self, kernel_map: KernelMap, landmarks: Landmarks
    ) -> tuple[Compressed, float, Array]:
        """Φ′√w Z, the share of the trace that Φ keeps, and the points that it serves worst."""
        layout, mean_weight = self.layout, self.mean_weight

        def work(part: pd.DataFrame) -> tuple[Any, ...] | None:
            if not len(sample := layout.read(part)):
                return None
            block = layout.block(sample, mean_weight)
            gram = LowRank(kernel_map.kernel, kernel_map.embed(block.conditioning), landmarks)
            projected = gram.project(block.root_weights[:, None] * block.columns)
            omitted = gram.omitted()
            rows = worst_rows(omitted)
            worst = np.column_stack([omitted[rows], gram.points[rows]])
            return projected, gram.diagonal().sum(), omitted.sum(), [worst]

        projected, kept, omitted, worst = reduce_partitions(layout.read.narrow(self.frame), work)
        rows = np.concatenate(worst)
        worst_points = rows[worst_rows(rows[:, 0]), 1:]
        return Compressed(layout, self.triangle, projected), kept / (kept + omitted), worst_points
