"""2SLS and OLS on partitions: one pass for the cross-products, and one for the scores."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.data.clusters import require_clusters
from kmdstats.estimation.dictionary import LinearTerms
from kmdstats.estimation.estimate import contract
from kmdstats.estimation.kernel_estimate import KernelEstimate, estimate_at
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.projection import Identity, Projection
from kmdstats.fitting.estimators.two_stage import identified_minimum
from kmdstats.fitting.partitioned.compression import Compressed
from kmdstats.fitting.partitioned.partition import Partition, Passes
from kmdstats.fitting.solution import Solution
from kmdstats.formula.design import Design
from kmdstats.gram.base import Gram
from kmdstats.inference.covariances.effective import ClusterShares
from kmdstats.inference.covariances.sandwich import (
    influence_map,
    small_sample_factor,
    with_controls,
)
from kmdstats.inference.identification.strength import (
    Isolated,
    isolated_parameters,
    linear_strength,
    noise_traces,
    unit_mixing,
)
from kmdstats.partialling.collinearity import orthonormalise


@dataclass
class LinearScores:
    """`Scores`, with the traces and the covariance behind each endogenous parameter's strength."""

    n: int
    clusters: int
    meat: Array
    shares: ClusterShares
    noises: list[Array]


@dataclass(frozen=True)
class LinearPasses:
    """Passes over rows that also carry the ``design`` of the linear instruments.

    ``groups`` names the columns that make the clusters.
    """

    passes: Passes
    design: Design
    groups: list[str]

    @cached_property
    def compressed(self) -> Compressed:
        design = self.design
        (triangles,) = self.passes.sums(
            lambda part: ([orthonormalise(part.with_design(design))[1]],)
        )
        triangle = orthonormalise(np.concatenate(triangles))[1]
        return Compressed(self.passes.specification, triangle, len(design.names))

    @cached_property
    def projection(self) -> Projection:
        """On the conditioning terms and the exogenous regressors."""
        compressed = self.compressed
        regressors = side_by_side(compressed.terms.regressors)
        columns = side_by_side([regressors[:, compressed.exogenous], compressed.instruments])
        return Projection(LinearTerms(columns, []), compressed.transform)

    def minimum(self, gram: Gram, equation_roots: Array) -> KernelEstimate:
        plain = self.compressed.problem(equation_roots)
        return estimate_at(KernelProblem(plain.model, plain.transform, equation_roots, gram))

    def scores(self, estimate: KernelEstimate, isolated: list[Isolated]) -> LinearScores:
        """Every array of the compressed rows becomes coefficients on a partition's columns."""
        design = self.design
        to_rows = self.compressed.to_rows
        arrays = [estimate.instruments, estimate.nuisance, estimate.expansion.residuals]
        arrays += self.projection.batches() if isolated else []
        coefficients = [to_rows @ array for array in arrays]
        directions = [each.mapped(to_rows) for each in isolated]
        mixing, to_unit, to_estimates = (
            estimate.mixing,
            unit_mixing(estimate),
            influence_map(estimate),
        )

        def work(part: Partition) -> tuple[Any, ...]:
            columns = part.with_design(design)
            instruments, controls, residuals, *basis = (columns @ c for c in coefficients)
            dependence = part.dependence

            def variances(scores: Array) -> Array:
                return dependence.covariance(scores).diagonal()

            noises = []
            for each in (direction.mapped(columns) for direction in directions):
                noises.append(noise_traces(each, basis, instruments, to_unit, variances))
                noises.append(each.covariance(residuals, dependence))
            scores = with_controls(contract(instruments, mixing, residuals), controls, residuals)
            shares = ClusterShares.of(
                mixing, to_estimates, instruments, controls, residuals, dependence
            )
            return (
                len(columns),
                sum(dependence.clusters),
                dependence.covariance(scores),
                shares,
                *noises,
            )

        n, clusters, meat, shares, *noises = self.passes.sums(work, self.groups)
        if self.groups:
            require_clusters(clusters)
        return LinearScores(n, clusters, meat, shares, noises)

    def least_squares(self, equation_roots: Array) -> tuple[Solution, LinearScores]:
        estimate = self.minimum(Identity(len(self.compressed.triangle)), equation_roots)
        return Solution(estimate), self.scores(estimate, [])

    def two_stage(self, equation_roots: Array) -> tuple[Solution, LinearScores]:
        gram = self.projection
        exogenous = self.compressed.exogenous
        model = self.compressed.problem(equation_roots).model
        estimate = identified_minimum(gram, model, lambda: self.minimum(gram, equation_roots))
        isolated = list(isolated_parameters(estimate, exogenous))
        scores = self.scores(estimate, isolated)
        used = gram.rank + estimate.nuisance.shape[1]
        factor = small_sample_factor(scores.clusters or None, scores.n, min(used, scores.n - 1))
        strength = {
            each.name: linear_strength(estimate, gram.rank, exogenous, each, factor * traces, cov)
            for each, traces, cov in zip(isolated, scores.noises[::2], scores.noises[1::2])
        }
        labels = ", ".join(map(":".join, self.passes.specification.conditioning))
        return Solution(estimate, strength, {"Instruments": labels or "a constant"}), scores
