"""How a model is solved for a given Gram matrix: the one place where kinds of model differ.

`ResidualSolver` serves linear and nonlinear equations. Counts and quantiles have their own solver
in `index`, which hands every later step the weighted linear model that agrees with theirs to first
order at the estimate.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.accuracy import allows_shortcuts, is_accurate, until_accurate
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.problem import KernelProblem, Problem
from kmdstats.estimation.solve import (
    estimate_by_name,
    inverse_variances,
    profiled_objective,
    solve,
    solve_off_diagonal,
)
from kmdstats.gram.backend import Backend
from kmdstats.gram.base import Gram
from kmdstats.gram.lowrank import Landmarks
from kmdstats.inference.identification.null_imposed import Restricted, restrict
from kmdstats.inference.identification.subvector import minimum_under_null
from kmdstats.options import FitOptions, ModelOptions


@dataclass(frozen=True)
class SavedMinimum:
    """The few numbers from which the minimum of Q is rebuilt without a search."""

    params: dict[str, float]
    convergence: Convergence
    equation_roots: Array
    landmarks: Landmarks | None
    is_truncated: bool
    takes_shortcuts: bool = False


@dataclass(frozen=True)
class KernelMinimum:
    """The ``estimate`` that minimises Q, and the ``backend`` that holds its kernel.

    ``problem`` is the V-statistic's, with any parameter on a bound left free. The kernel
    ``is_truncated`` if it is visibly unlike the exact one.
    """

    estimate: KernelEstimate
    problem: KernelProblem
    backend: Backend
    is_truncated: bool

    def saved(self) -> SavedMinimum:
        return SavedMinimum(
            self.estimate.params,
            self.estimate.convergence,
            self.problem.equation_roots,
            self.backend.landmarks,
            self.is_truncated,
            self.backend.takes_shortcuts,
        )


class Solver(ABC):
    """Minimises ρ′Kρ for one model, freely or with some parameters held."""

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether the residuals are a sum of terms, each with its coefficient."""

    @abstractmethod
    def minimise(self, gram: Gram, maxiter: int) -> KernelEstimate:
        """The minimum for a ``gram`` that already carries the weights and controls."""

    @abstractmethod
    def search(self, backend: Backend, options: FitOptions) -> KernelMinimum:
        """The minimum of Q, with the kernel refined until it is as good as exact."""

    @abstractmethod
    def rebuild(self, backend: Backend, saved: SavedMinimum, options: FitOptions) -> KernelMinimum:
        """What `search` found, without searching."""

    @abstractmethod
    def tested(self, minimum: KernelMinimum) -> KernelEstimate:
        """The V-statistic's arrays where the model is to be tested."""

    @abstractmethod
    def objective_at(self, minimum: KernelMinimum, params: dict[str, float]) -> float:
        """ρ′Kρ at any ``params``."""

    @abstractmethod
    def objectives_along(self, minimum: KernelMinimum, name: str, grid: Array) -> Array:
        """(grid, 2) values of ρ′Kρ with and without its diagonal, minimised over the others."""

    @abstractmethod
    def restricted(
        self, problem: KernelProblem, held: dict[str, float], start: dict[str, float]
    ) -> Restricted:
        """The residuals with the endogenous parameters ``held``, and the others fitted to them."""

    @abstractmethod
    def minimum_given(
        self, problem: KernelProblem, held: dict[str, float], start: dict[str, float]
    ) -> dict[str, float]:
        """The other parameters that minimise ρ′Kρ, sought from ``start``."""


@dataclass(frozen=True)
class ResidualSolver(Solver):
    """For a ``problem`` with any residuals. A sample of the rows in ``order`` guides searches."""

    problem: Problem
    options: ModelOptions
    order: Array

    @property
    def is_linear(self) -> bool:
        return not len(self.problem.model.start)

    def _reweighted(self, first_step: KernelEstimate) -> Problem:
        """The problem with each equation weighted by the inverse of its residual variance."""
        variances = np.mean(first_step.expansion.residuals**2, axis=0)
        return replace(self.problem, equation_roots=inverse_variances(variances))

    def minimise(self, gram: Gram, maxiter: int) -> KernelEstimate:
        def minimum(problem: Problem) -> KernelEstimate:
            with_gram = KernelProblem(
                problem.model, problem.transform, problem.equation_roots, gram
            )
            return solve(with_gram, maxiter)

        estimate = minimum(self.problem)
        return minimum(self._reweighted(estimate)) if self.options.reweighs else estimate

    def _accurate_minimum(
        self, problem: Problem, backend: Backend, maxiter: int
    ) -> tuple[KernelEstimate, Backend, bool]:
        return until_accurate(
            backend,
            lambda trial: solve(problem.with_backend(trial), maxiter, trial, self.order),
            lambda estimate: self.options.approximation != "auto" or is_accurate(estimate),
            allows_shortcuts,
        )

    def search(self, backend: Backend, options: FitOptions) -> KernelMinimum:
        estimate, backend, accurate = self._accurate_minimum(self.problem, backend, options.maxiter)
        if self.options.reweighs:
            second = self._reweighted(estimate)
            estimate, backend, accurate = self._accurate_minimum(second, backend, options.maxiter)
        problem = replace(estimate.problem, model=self.problem.model)
        if options.statistic == "U":
            estimate = solve_off_diagonal(problem, estimate, options.maxiter)
        return KernelMinimum(estimate, problem, backend, not accurate)

    def rebuild(self, backend: Backend, saved: SavedMinimum, options: FitOptions) -> KernelMinimum:
        problem = replace(self.problem, equation_roots=saved.equation_roots).with_backend(backend)
        minimised = problem.off_diagonal if options.statistic == "U" else problem
        estimate = estimate_by_name(minimised, saved.params, saved.convergence)
        return KernelMinimum(estimate, problem, backend, saved.is_truncated)

    def tested(self, minimum: KernelMinimum) -> KernelEstimate:
        estimate = minimum.estimate
        if estimate.problem.gram is minimum.problem.gram:
            return estimate
        return estimate_by_name(minimum.problem, estimate.params, estimate.convergence)

    def objective_at(self, minimum: KernelMinimum, params: dict[str, float]) -> float:
        problem = minimum.problem
        raw = problem.model.residuals(np.array([params[name] for name in problem.model.names]))
        return float(problem.gram.quadratic(problem.carried(raw)).sum())

    def objectives_along(self, minimum: KernelMinimum, name: str, grid: Array) -> Array:
        problems = (minimum.problem, minimum.problem.off_diagonal)
        fitted = minimum.estimate.params
        return np.transpose([profiled_objective(each, name, grid, fitted) for each in problems])

    def restricted(
        self, problem: KernelProblem, held: dict[str, float], start: dict[str, float]
    ) -> Restricted:
        return restrict(problem, held, start)

    def minimum_given(
        self, problem: KernelProblem, held: dict[str, float], start: dict[str, float]
    ) -> dict[str, float]:
        return minimum_under_null(problem, held, start)
