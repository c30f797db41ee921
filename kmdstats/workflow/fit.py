"""Fit a dataset in memory, and keep what later tests need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import DataError, OptionError, UnsupportedError
from kmdstats.estimation.efficient import efficient_step
from kmdstats.estimation.estimate import Estimate, estimate_at
from kmdstats.estimation.expansion import Expansion
from kmdstats.estimation.problem import Problem
from kmdstats.estimation.solve import (
    Solution,
    inverse_variances,
    solve,
    solve_accurately,
    solve_off_diagonal,
)
from kmdstats.gram.backend import Backend
from kmdstats.gram.effects import absorbed_parameters
from kmdstats.gram.lowrank import Landmarks
from kmdstats.inference.covariance import influence, misspecified_moments, sandwich
from kmdstats.inference.dependence import Clustered, Independent, Serial, TwoWayClustered
from kmdstats.inference.strength import strength
from kmdstats.kernels.anchored import Indicator
from kmdstats.report.record import KernelRecord, Record
from kmdstats.workflow.caveats import search_caveats
from kmdstats.workflow.dataset import Dataset
from kmdstats.workflow.options import FitOptions
from kmdstats.workflow.recording import (
    Numbers,
    kernel_record,
    make_record,
    parameter_counts,
    per_equation_correction,
    sample_record,
    with_caveats,
)


def require_clusters(count: int) -> None:
    if count < 2:
        raise DataError("All rows are in one cluster. Clustered errors need many; check groups.")


def _dependence(n: int, groups: list[Array], maxlags: int | None) -> Independent:
    clusterings = [Clustered(n, codes) for codes in groups]
    for clustering in clusterings:
        require_clusters(clustering.count)
    if len(clusterings) == 2:
        return TwoWayClustered(n, *clusterings)
    if maxlags is not None and maxlags >= n:
        raise OptionError(f"maxlags={maxlags} must be less than the {n:,} rows used.")
    return clusterings[0] if clusterings else Serial(n, maxlags) if maxlags else Independent(n)


@dataclass(frozen=True)
class Fit:
    """A fit's rows and the few numbers from which its arrays can be computed again.

    ``params`` holds the minimiser by name. After `efficient`, it stays the first step's.
    """

    dataset: Dataset
    options: FitOptions
    groups: list[Array]
    landmarks: Landmarks | None
    equation_roots: Array
    params: dict[str, float]
    on_bounds: dict[str, float]
    endogenous: list[str]

    @cached_property
    def dependence(self) -> Independent:
        return _dependence(len(self.dataset.sample), self.groups, self.options.maxlags)

    @cached_property
    def problem(self) -> Problem:
        """The V-statistic's problem, with parameters on a bound left free."""
        backend = Backend.exact(self.dataset.space, self.dataset.kernel_map)
        return self.dataset.problem(replace(backend, landmarks=self.landmarks), self.equation_roots)

    @cached_property
    def estimate(self) -> Estimate:
        """The V-statistic's arrays at ``params``."""
        return self.estimate_of(self.problem)

    def estimate_of(self, problem: Problem) -> Estimate:
        problem = replace(problem, model=problem.model.fix(self.on_bounds))
        return estimate_at(problem, np.array([self.params[name] for name in problem.model.names]))

    @property
    def exogenous(self) -> Array:
        """Which of `estimate`'s parameters are exogenous."""
        return np.array(
            [n not in self.endogenous for n in self.estimate.problem.model.names], dtype=bool
        )

    def _absorbed(self) -> int:
        """Absorbed levels that cost degrees of freedom: not those nested within clusters."""
        effects = self.dataset.transform.annihilator.effects
        if effects is None or not self.groups:
            return self.dataset.transform.n_absorbed
        return absorbed_parameters(
            [codes for codes in effects.codes if not any(_is_nested(codes, g) for g in self.groups)]
        )

    def covariance(self, expansion: Expansion, scores: Array, bread: Array) -> Array:
        """The sandwich of the chosen type."""
        counts, n = parameter_counts(expansion, self._absorbed()), len(scores)
        found = influence(self.estimate.problem, expansion, scores, bread)
        if not self.options.corrected or counts.max() >= n:
            return sandwich(found, self.dependence, None)
        covariance = sandwich(found, self.dependence, int(counts.max()))
        return per_equation_correction(covariance, expansion, counts, n)

    def record(self, numbers: Numbers, kernel: KernelRecord) -> Record:
        specification, sample = self.dataset.specification, self.dataset.sample
        counts = parameter_counts(numbers.expansion, self.dataset.transform.n_absorbed)
        clusters = [int(codes.max()) + 1 for codes in self.groups]
        weighted = sample.weights is not None
        rows = sample_record(specification, len(sample), sample.dropped, weighted, clusters, counts)
        return make_record(specification, numbers, self.options, rows, kernel)

    def efficient(self, first: Record) -> Record:
        """The record after the efficient step."""
        if not self.dependence.is_independent or self.options.cov_type == "misspecified":
            raise UnsupportedError(
                f"efficient() is not available with cov_type={self.options.cov_type!r}: its "
                "instruments are optimal, and safely estimated, only for independent rows of a "
                "correct model. Keep this estimate, or refit with HC0 or HC1."
            )
        if first.alerts:
            raise UnsupportedError(f"efficient() needs a clear first step. {first.alerts[0]}")
        estimate = self.estimate
        step = efficient_step(estimate, self.dataset.space, self.exogenous)
        numbers = Numbers(
            estimate.problem.model.names,
            step.expansion,
            self.covariance(step.expansion, step.scores, step.bread),
            float(estimate.problem.gram.quadratic(step.expansion.residuals).sum()) / estimate.n**2,
            first.strength,
            {},
        )
        record = self.record(numbers, first.kernel)
        notes = [*first.notes, "Strength and the tests of the model use the first-step estimate."]
        return replace(record, estimator="Efficient KMD", search=first.search, notes=notes)


def _is_nested(codes: Array, groups: Array) -> bool:
    group_of = np.empty(codes.max() + 1, dtype=groups.dtype)
    group_of[codes] = groups
    return bool((group_of[codes] == groups).all())


def _minimise(dataset: Dataset, maxiter: int) -> tuple[Solution, Problem, Backend, bool]:
    """The V-statistic's solution, and whether its Gram matrix is as good as exact."""
    options, order, backend = dataset.options, dataset.space.order, dataset.backend
    roots = options.equation_roots(dataset.specification.labels)
    reweigh = isinstance(options.equation_weights, str) and options.equation_weights != "equal"
    for is_last in [False] * reweigh + [True]:
        problem, accurate = dataset.problem(backend, roots), True
        if options.approximation == "auto":
            solution, backend, accurate = solve_accurately(problem, backend, order, maxiter)
        else:
            solution = solve(problem, backend, order, maxiter)
        if not is_last:
            roots = inverse_variances(np.mean(solution.estimate.expansion.residuals**2, axis=0))
    return solution, replace(problem, gram=solution.estimate.problem.gram), backend, accurate


def fit_dataset(dataset: Dataset, options: FitOptions, groups: list[Array]) -> tuple[Fit, Record]:
    """Estimate, and compute the covariance and the strength."""
    n, kernel_map = len(dataset.sample), dataset.kernel_map
    dependence = _dependence(n, groups, options.maxlags)
    if options.cov_type == "misspecified":
        require_fixed_kernel(dataset, "cov_type='misspecified'")
    solution, problem, backend, accurate = _minimise(dataset, options.maxiter)
    known = {"problem": problem, "dependence": dependence, "estimate": solution.estimate}
    if options.statistic == "U":
        solution = solve_off_diagonal(problem, solution, options.maxiter)
        del known["estimate"]
    estimate, convergence = solution.estimate, solution.convergence
    model, expansion, on_bounds = (
        estimate.problem.model,
        estimate.expansion,
        dict(convergence.on_bounds),
    )
    suspects = dataset.endogenous_parameters(model, expansion.params)
    endogenous = [name for name in model.names if name in suspects]
    fit = Fit(
        dataset,
        options,
        groups,
        backend.landmarks,
        problem.equation_roots,
        solution.params,
        on_bounds,
        endogenous,
    )
    vars(fit).update(known)  # seed the cached properties

    if options.cov_type == "misspecified":
        covariance = fit.covariance(expansion, *misspecified_moments(estimate))
    else:
        covariance = fit.covariance(expansion, estimate.scores(expansion.residuals), estimate.bread)
    strengths = strength(fit.estimate, fit.exogenous, dependence)
    numbers = Numbers(
        model.names,
        expansion,
        covariance if convergence.converged else np.full_like(covariance, np.nan),
        estimate.quadratic_form / (n * (n - (options.statistic == "U"))),
        dict(zip(endogenous, strengths.tolist())),
        on_bounds,
    )
    rank = None if backend.landmarks is None else backend.landmarks.rank
    kernel = kernel_record(dataset.space, kernel_map, rank, backend.trace_share, not accurate)
    record = fit.record(numbers, kernel)
    if len(problem.model.start):
        search = f"{convergence.iterations} iterations, gradient {convergence.decrement:.0e}"
        record = replace(record, converged=convergence.converged, search=search)
    alerts = search_caveats(solution, problem.model.theta_names, numbers.covariance)
    return fit, with_caveats(record, alerts)


def require_fixed_kernel(dataset: Dataset, what: str) -> None:
    """Inference on a wrong model treats the kernel as known, which the indicator kernel is not."""
    if any(isinstance(part, Indicator) for part in dataset.options.kernel.factors):
        raise UnsupportedError(
            f"{what} is not available with the indicator kernel, whose own sampling error it "
            "would ignore. Use another kernel."
        )
