"""Rows in memory under the options of one fit: all that estimators and later tests draw on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from kmdstats._utils.arrays import Array, renumbered
from kmdstats.errors import OptionError, UnsupportedError
from kmdstats.estimation.accuracy import allows_shortcuts, is_accurate, until_accurate
from kmdstats.estimation.dependence.base import Clustered, Dependence, Independent, TwoWayClustered
from kmdstats.estimation.dependence.serial import Serial
from kmdstats.estimation.estimate import Convergence, Estimate
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.problem import KernelProblem, Problem
from kmdstats.estimation.solve import (
    estimate_by_name,
    inverse_variances,
    profiled_objective,
    solve,
    solve_off_diagonal,
)
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.dummies import dummy_cells
from kmdstats.fitting.null_models import NullModels
from kmdstats.fitting.solution import Solution, kernel_record
from kmdstats.gram.backend import Backend
from kmdstats.gram.base import Gram
from kmdstats.gram.lowrank import Landmarks
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.inference.covariances.sandwich import (
    Influence,
    corrected_map,
    parameter_counts,
    sandwich,
    small_sample_factor,
)
from kmdstats.options import FitOptions
from kmdstats.partialling.effects import Cells, FixedEffects
from kmdstats.record import KernelRecord


@dataclass(frozen=True)
class SavedMinimum:
    """The few numbers from which the minimum of Q is rebuilt without a search."""

    params: dict[str, float]
    convergence: Convergence
    equation_roots: Array
    landmarks: Landmarks | None
    is_truncated: bool
    takes_shortcuts: bool = False

    def backend(self, dataset: Dataset) -> Backend:
        exact = Backend.exact(dataset.space, dataset.kernel_map)
        return replace(exact, landmarks=self.landmarks, takes_shortcuts=self.takes_shortcuts)


class Minimised(NamedTuple):
    minimum: KernelEstimate
    problem: KernelProblem
    backend: Backend
    is_truncated: bool


@dataclass(frozen=True)
class Task:
    """``groups`` holds the codes of each clustering, and ``cluster_columns`` their columns.
    ``times`` holds each row's unit and period, if the covariance goes by them.

    Everything else is computed on first use, so an estimator pays only for what it asks.
    """

    dataset: Dataset
    options: FitOptions
    groups: list[Array]
    cluster_columns: list[str]
    cautions: list[str]
    saved: SavedMinimum | None = None
    times: tuple[Array, Array] | None = None

    @cached_property
    def dependence(self) -> Dependence:
        n, options = len(self.dataset.sample), self.options
        if options.maxlags is not None:
            if options.maxlags >= n:
                raise OptionError(
                    f"maxlags={options.maxlags} must be less than the {n:,} rows used."
                )
            if options.maxlags or options.chooses_lags or self.times is not None:
                return Serial(n, options.maxlags, self.times, options.chooses_lags)
        clusterings = [Clustered(n, codes) for codes in self.groups]
        if len(clusterings) == 2:
            return TwoWayClustered(n, *clusterings)
        return clusterings[0] if clusterings else Independent(n)

    @cached_property
    def solutions(self) -> dict[str, Solution]:
        """What each estimator that has been run found."""
        return {}

    @cached_property
    def n_unnested(self) -> int:
        """The absorbed levels that are not nested in the clusters."""
        effects = self.dataset.transform.annihilator.effects
        return 0 if effects is None else effects.n_parameters_outside(self.groups)

    @cached_property
    def groupings(self) -> list[Array]:
        """Codes of the groups within which rows may depend on each other."""
        if self.times is None:
            return self.groups
        units, periods = self.times
        pools_units = COVARIANCES[self.options.cov_type].pools_units
        return [renumbered(periods if pools_units else units)[1]]

    @cached_property
    def nested_cells(self) -> list[Cells]:
        """The effects, absorbed or entered as dummies, whose cells each lie in one such group."""
        if not self.groupings:
            return []
        effects = self.dataset.transform.annihilator.effects
        every = [*(effects.effects if effects else ()), *dummy_cells(self.dataset)]
        return [cells for cells in every if any(map(cells.is_nested_in, self.groupings))]

    @property
    def n_crossing(self) -> int:
        """The controls and `n_unnested`, less the dummies that are nested in the clusters.

        Those too leave the sums over clusters as noisy as they were.
        """
        count = len(self.dataset.transform.to_controls) + self.n_unnested
        dummies = dummy_cells(self.dataset) if self.groups else []
        nested = [cells for cells in dummies if any(map(cells.is_nested_in, self.groups))]
        return count - (FixedEffects(nested, None).n_parameters - 1 if nested else 0)

    def covariance(self, estimate: Estimate, influence: Influence | None = None) -> Array:
        """Under this task's options: of ``estimate``, or of another ``influence`` like its own."""
        if influence is None:
            influence = self.influence(estimate)
        meats, counts = (
            self.dependence.meats(influence.scores),
            parameter_counts(estimate.expansion, self.n_unnested),
        )
        factors = [
            small_sample_factor(meat, estimate.n, int(counts.max()))
            if self.options.small_sample
            else 1.0
            for meat in meats
        ]
        return sandwich(corrected_map(influence, self.dependence), meats, factors)

    def influence(self, estimate: Estimate) -> Influence:
        return COVARIANCES[self.options.cov_type].influence(estimate, self.dependence)

    def with_lags(self, maxlags: int | None) -> Task:
        """This task with another ``maxlags``. A minimum that is already found is kept."""
        known = self.for_saving() if "_minimised" in vars(self) else self
        return replace(known, options=replace(self.options, maxlags=maxlags))

    def require_diagonal(self, estimator: str) -> None:
        if self.options.statistic == "U":
            raise UnsupportedError(
                f"statistic='U' drops the diagonal of the kernel, which estimator={estimator!r} "
                "does not have. For instruments that leave each row out, use estimator='efficient'."
            )

    def minimise_with(self, gram: Gram) -> KernelEstimate:
        """The minimum of ρ′Kρ for a ``gram`` that already carries the weights and controls."""

        def minimum(problem: Problem) -> KernelEstimate:
            with_gram = KernelProblem(
                problem.model, problem.transform, problem.equation_roots, gram
            )
            return solve(with_gram, self.options.maxiter)

        first = minimum(self.dataset.problem())
        return minimum(self._reweighed(first)) if self.dataset.options.reweighs else first

    def _reweighed(self, first: KernelEstimate) -> Problem:
        return self.dataset.problem(
            inverse_variances(np.mean(first.expansion.residuals**2, axis=0))
        )

    def _search(self) -> tuple[KernelEstimate, Backend, bool]:
        """The V-statistic's minimum, its back end, and whether that is as good as exact."""
        dataset, backend, problem = self.dataset, self.dataset.backend, self.dataset.problem()

        def minimise(backend: Backend) -> KernelEstimate:
            kernel_problem = problem.with_gram(backend.gram)
            return solve(kernel_problem, self.options.maxiter, backend, dataset.space.order)

        def accurate(estimate: KernelEstimate) -> bool:
            return dataset.options.approximation != "auto" or is_accurate(estimate)

        found = until_accurate(backend, minimise, accurate, allows_shortcuts)
        if not dataset.options.reweighs:
            return found
        problem = self._reweighed(found[0])
        return until_accurate(found[1], minimise, accurate, allows_shortcuts)

    @cached_property
    def _minimised(self) -> Minimised:
        dataset, saved, is_off_diagonal = self.dataset, self.saved, self.options.statistic == "U"
        if saved is None:
            minimum, backend, accurate = self._search()
            problem = replace(minimum.problem, model=dataset.model)
            if is_off_diagonal:
                minimum = solve_off_diagonal(problem, minimum, self.options.maxiter)
            return Minimised(minimum, problem, backend, not accurate)
        backend = saved.backend(dataset)
        problem = dataset.problem(saved.equation_roots).with_gram(backend.gram)
        minimised = problem.off_diagonal if is_off_diagonal else problem
        minimum = estimate_by_name(minimised, saved.params, saved.convergence)
        return Minimised(minimum, problem, backend, saved.is_truncated)

    @property
    def minimum(self) -> KernelEstimate:
        """The minimum of Q, with or without its diagonal as the options say."""
        return self._minimised.minimum

    @property
    def problem(self) -> KernelProblem:
        """The V-statistic's problem, with parameters on a bound left free."""
        return self._minimised.problem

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
        return self.dataset.exogenous_at(self.minimum)

    @property
    def endogenous(self) -> list[str]:
        return list(compress(self.minimum.problem.model.names, ~self.exogenous))

    def null_models(self, linear: KernelEstimate | None = None) -> NullModels:
        """For tests through the kernel, or through the instruments of the ``linear`` estimate."""
        minimum = linear or self.minimum
        problem = replace(linear.problem, model=self.dataset.model) if linear else self.problem
        return NullModels(self.dataset, self.dependence, minimum, problem)

    def objective_at(self, params: dict[str, float]) -> float:
        """ρ′Kρ at any ``params``."""
        problem = self.problem
        raw = problem.model.residuals(np.array([params[name] for name in problem.model.names]))
        return float(problem.gram.quadratic(problem.carried(raw)).sum())

    def objectives_along(self, name: str, grid: Array) -> Array:
        """ρ′Kρ with and without the diagonal, minimised over the other parameters: (grid, 2)."""
        problems = (self.problem, self.problem.off_diagonal)
        return np.transpose(
            [profiled_objective(p, name, grid, self.minimum.params) for p in problems]
        )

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
            backend.takes_shortcuts,
        )
        return replace(
            self, dataset=replace(self.dataset, saved_map=self.dataset.kernel_map), saved=saved
        )
