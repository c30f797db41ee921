"""A Dask DataFrame as a model's rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kmdstats.arrays import Array, column_norms
from kmdstats.formula.evaluation import conditioning_layout, require_rows
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.roles import refuse_exogenous_outcome
from kmdstats.formula.specification import Specification
from kmdstats.gram.backend import worst_rows
from kmdstats.gram.lowrank import Landmarks, LowRank
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.moments import Moments
from kmdstats.partialling.columns import orthonormalise
from kmdstats.partitioned.blocks import Block, Blocks
from kmdstats.partitioned.compression import Compressed
from kmdstats.partitioned.sampling import even_sample
from kmdstats.partitioned.survey import Reader, refuse, survey
from kmdstats.workflow.dataset import announce
from kmdstats.workflow.options import ModelOptions
from kmdstats.workflow.screening import Factorised, needs_screening, screened


@dataclass(frozen=True)
class PartitionedSource:
    """The lazy frame, with R of √w Z for weights of mean one, and its extreme rows."""

    blocks: Blocks
    options: ModelOptions
    dropped: dict[str, int]
    moments: Moments
    triangle: Array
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
        frame = frame.copy()  # assigning a column changes a Dask frame in place
        read = Reader(tuple(plan.factors.values()), weights, missing)
        specification, read, dropped = survey(plan, read.narrow(frame), read)
        options.equation_roots(specification.labels)
        q = len(specification.equations)

        def work(block: Block) -> tuple[Any, ...]:
            values, roots = block.conditioning, block.root_weights
            edges = values[np.concatenate([values.argmin(axis=0), values.argmax(axis=0)])]
            outcomes = block.columns[:, -q:].T
            differs = [[(y != roots * column).any() for column in values.T] for y in outcomes]
            triangle = orthonormalise(block.columns)[1]
            return Moments.of(values), [triangle], roots @ roots, [edges], np.array(differs, int)

        found = Blocks(frame, specification, read).reduce(work)
        fingerprint, moments, triangles, weight, edges, differs = found
        refuse_exogenous_outcome(specification, np.flatnonzero((differs == 0).any(axis=1)).tolist())
        n, mean_weight = moments.count, weight / moments.count
        triangle = orthonormalise(np.concatenate(triangles))[1] / np.sqrt(mean_weight)
        if needs_screening(specification):
            norms = column_norms(triangle)
            specification = screened(specification, Factorised(triangle, norms, 0 * norms, n))
            triangle = orthonormalise(np.delete(triangle, list(specification.controls.omitted), 1))[
                1
            ]
        require_rows(n, max(len(specification.coefficients(eq)) for eq in specification.equations))
        announce(specification, moments)
        blocks = Blocks(frame, specification, read, mean_weight, fingerprint)
        return cls(blocks, options, dropped, moments, triangle, np.concatenate(edges))

    @property
    def specification(self) -> Specification:
        return self.blocks.specification

    @cached_property
    def space(self) -> Space:
        values = even_sample(self.blocks, self.moments)
        names, categorical = conditioning_layout(self.specification)
        return Space(values, tuple(names), categorical, self.moments, np.arange(len(values)))

    def project(
        self, kernel_map: KernelMap, landmarks: Landmarks
    ) -> tuple[Compressed, float, Array]:
        """Φ′√w Z, the share of the trace that Φ keeps, and the points that it serves worst."""

        def work(block: Block) -> tuple[Any, ...]:
            gram = LowRank(kernel_map.kernel, kernel_map.embed(block.conditioning), landmarks)
            projected = gram.project(block.root_weights[:, None] * block.columns)
            omitted = gram.omitted()
            rows = worst_rows(omitted)
            worst = np.column_stack([omitted[rows], gram.points[rows]])
            return projected, gram.diagonal().sum(), omitted.sum(), [worst]

        _, projected, kept, omitted, worst = self.blocks.reduce(work)
        rows = np.concatenate(worst)
        worst_points = rows[worst_rows(rows[:, 0]), 1:]
        return (
            Compressed(self.specification, self.triangle, projected),
            kept / (kept + omitted),
            worst_points,
        )
