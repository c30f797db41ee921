"""Rows in memory under the options of one fit: all that estimators and later tests draw on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from kmdstats.arrays import Array
from kmdstats.estimation.accuracy import is_accurate, until_accurate
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.solve import estimate_by_name, inverse_variances, solve, solve_off_diagonal
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.solution import kernel_record
from kmdstats.gram.backend import Backend
from kmdstats.gram.lowrank import Landmarks
from kmdstats.inference.dependence import Dependence, dependence_of
from kmdstats.options import FitOptions
from kmdstats.record import KernelRecord


@dataclass(frozen=True)
class SavedMinimum:
    """The few numbers from which the minimum of Q is rebuilt without a search."""

    params: dict[str, float]
    convergence: Convergence
    equation_roots: Array
    landmarks: Landmarks | None
    is_truncated: bool


@dataclass(frozen=True)
class Task:
    """``groups`` holds the codes of each clustering, and ``cluster_columns`` their columns.

    Everything else is computed on first use, so an estimator pays only for what it asks.
    """

    dataset: Dataset
    options: FitOptions
    groups: list[Array]
    cluster_columns: list[str]
    cautions: list[str]
    saved: SavedMinimum | None = None

    @cached_property
    def dependence(self) -> Dependence:
        return dependence_of(len(self.dataset.sample), self.groups, self.options.maxlags)

    def _search(self) -> tuple[KernelEstimate, Backend, bool]:
        """The V-statistic's minimum, its back end, and whether that is as good as exact."""
        dataset, backend, problem = self.dataset, self.dataset.backend, self.dataset.problem()

        def minimise(backend: Backend) -> KernelEstimate:
            return solve(
                problem.with_gram(backend.gram), backend, dataset.space.order, self.options.maxiter
            )

        def accurate(estimate: KernelEstimate) -> bool:
            return dataset.options.approximation != "auto" or is_accurate(estimate)

        found = until_accurate(backend, minimise, accurate)
        if not dataset.options.reweighs:
            return found
        problem = dataset.problem(
            inverse_variances(np.mean(found[0].expansion.residuals ** 2, axis=0))
        )
        return until_accurate(found[1], minimise, accurate)

    @cached_property
    def _minimised(self) -> tuple[KernelEstimate, KernelProblem, Backend, bool]:
        dataset, saved, is_off_diagonal = self.dataset, self.saved, self.options.statistic == "U"
        if saved is None:
            minimum, backend, accurate = self._search()
            problem = replace(minimum.problem, model=dataset.model)
            if is_off_diagonal:
                minimum = solve_off_diagonal(problem, minimum, self.options.maxiter)
            return minimum, problem, backend, not accurate
        backend = replace(
            Backend.exact(dataset.space, dataset.kernel_map), landmarks=saved.landmarks
        )
        problem = dataset.problem(saved.equation_roots).with_gram(backend.gram)
        minimised = problem.off_diagonal if is_off_diagonal else problem
        minimum = estimate_by_name(minimised, saved.params, saved.convergence)
        return minimum, problem, backend, saved.is_truncated

    @property
    def minimum(self) -> KernelEstimate:
        """The minimum of Q, with or without its diagonal as the options say."""
        return self._minimised[0]

    @property
    def problem(self) -> KernelProblem:
        """The V-statistic's problem, with parameters on a bound left free."""
        return self._minimised[1]

    @cached_property
    def tested(self) -> KernelEstimate:
        """The V-statistic's arrays at `minimum`, which is where the model is tested."""
        if self.options.statistic == "V":
            return self.minimum
        return estimate_by_name(self.problem, self.minimum.params, self.minimum.convergence)

    @property
    def kernel(self) -> KernelRecord:
        _, _, backend, is_truncated = self._minimised
        rank, dataset = None if backend.landmarks is None else backend.landmarks.rank, self.dataset
        return kernel_record(
            dataset.space, dataset.kernel_map, rank, backend.trace_share, is_truncated
        )

    @cached_property
    def exogenous(self) -> Array:
        """Which of `minimum`'s free parameters are exogenous."""
        model, params = self.minimum.problem.model, self.minimum.expansion.params
        return ~np.isin(model.names, list(self.dataset.endogenous_parameters(model, params)))

    @property
    def endogenous(self) -> list[str]:
        return list(compress(self.minimum.problem.model.names, ~self.exogenous))

    def for_saving(self) -> Task:
        """The task with its kernel and, if it has been sought, its minimum as plain numbers."""
        if "_minimised" not in vars(self):
            return self
        minimum, problem, backend, is_truncated = self._minimised
        saved = SavedMinimum(
            minimum.params,
            minimum.convergence,
            problem.equation_roots,
            backend.landmarks,
            is_truncated,
        )
        return replace(
            self, dataset=replace(self.dataset, saved_map=self.dataset.kernel_map), saved=saved
        )
