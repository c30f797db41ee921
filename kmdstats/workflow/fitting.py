"""Fit a dataset in memory: the estimate, its covariance and its record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import UnsupportedError, listing
from kmdstats.estimation.efficient import efficient_step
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
from kmdstats.inference.covariance import influence, misspecified_moments, sandwich
from kmdstats.inference.strength import strength
from kmdstats.report.record import KernelRecord, Record
from kmdstats.workflow.caveats import disorder, search_caveats
from kmdstats.workflow.dataset import Dataset
from kmdstats.workflow.fit import Fit, require_fixed_kernel, row_dependence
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


def _absorbed(fit: Fit) -> int:
    """Absorbed levels that cost degrees of freedom: not those nested within clusters."""
    effects = fit.dataset.transform.annihilator.effects
    return 0 if effects is None else effects.n_parameters_outside(fit.groups)


def _covariance(fit: Fit, expansion: Expansion, scores: Array, bread: Array) -> Array:
    """The sandwich of the chosen type."""
    counts, n = parameter_counts(expansion, _absorbed(fit)), len(scores)
    found = influence(fit.estimate.problem, expansion, scores, bread)
    if not fit.options.corrected or counts.max() >= n:
        return sandwich(found, fit.dependence, None)
    covariance = sandwich(found, fit.dependence, int(counts.max()))
    return per_equation_correction(covariance, expansion, counts, n)


def _record(fit: Fit, numbers: Numbers, kernel: KernelRecord) -> Record:
    specification, sample = fit.dataset.specification, fit.dataset.sample
    counts = parameter_counts(numbers.expansion, fit.dataset.transform.n_absorbed)
    clusters = [int(codes.max()) + 1 for codes in fit.groups]
    weighted = sample.weights is not None
    rows = sample_record(specification, len(sample), sample.dropped, weighted, clusters, counts)
    return make_record(specification, numbers, fit.options, rows, kernel)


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


def _numbers(fit: Fit, solution: Solution) -> Numbers:
    estimate, n = solution.estimate, solution.estimate.n
    if fit.options.cov_type == "misspecified":
        moments = misspecified_moments(estimate)
    else:
        moments = estimate.scores(estimate.expansion.residuals), estimate.bread
    covariance = _covariance(fit, estimate.expansion, *moments)
    strengths = strength(fit.estimate, fit.exogenous, fit.dependence)
    return Numbers(
        estimate.problem.model.names,
        estimate.expansion,
        covariance if solution.convergence.converged else np.full_like(covariance, np.nan),
        estimate.quadratic_form / (n * (n - (fit.options.statistic == "U"))),
        dict(zip(fit.endogenous, strengths.tolist())),
        fit.on_bounds,
    )


def fit_dataset(
    dataset: Dataset, options: FitOptions, groups: list[Array], cautions: list[str]
) -> tuple[Fit, Record]:
    """Estimate, and compute the covariance and the strength."""
    dependence = row_dependence(len(dataset.sample), groups, options.maxlags)
    if options.cov_type == "misspecified":
        require_fixed_kernel(dataset, "cov_type='misspecified'")
    solution, problem, backend, accurate = _minimise(dataset, options.maxiter)
    if options.statistic == "U":
        solution = solve_off_diagonal(problem, solution, options.maxiter)
    model, convergence = solution.estimate.problem.model, solution.convergence
    suspects = dataset.endogenous_parameters(model, solution.estimate.expansion.params)
    fit = Fit(
        dataset,
        options,
        groups,
        backend.landmarks,
        problem.equation_roots,
        solution.params,
        dict(convergence.on_bounds),
        [name for name in model.names if name in suspects],
    )
    fit.remember(problem=problem, dependence=dependence)
    if options.statistic == "V":
        fit.remember(estimate=solution.estimate)

    numbers = _numbers(fit, solution)
    rank = None if backend.landmarks is None else backend.landmarks.rank
    kernel = kernel_record(
        dataset.space, dataset.kernel_map, rank, backend.trace_share, not accurate
    )
    record = _record(fit, numbers, kernel)
    if len(problem.model.start):
        search = f"{convergence.iterations} iterations, gradient {convergence.decrement:.0e}"
        record = replace(record, converged=convergence.converged, search=search)
    alerts = search_caveats(solution, problem.model.theta_names, numbers.covariance)
    if options.maxlags:
        cautions = [*cautions, *disorder(dataset.sample.index)]
    return fit, with_caveats(record, alerts, cautions)


def efficient_record(fit: Fit, first: Record) -> Record:
    """The record after the efficient step."""
    if not fit.dependence.is_independent or fit.options.cov_type == "misspecified":
        raise UnsupportedError(
            f"efficient() is not available with cov_type={fit.options.cov_type!r}: its "
            "instruments are optimal, and safely estimated, only for independent rows of a "
            "correct model. Keep this estimate, or refit with HC0 or HC1."
        )
    if first.alerts:
        raise UnsupportedError(f"efficient() needs a clear first step. {first.alerts[0]}")
    estimate, model = fit.estimate, fit.estimate.problem.model
    if estimate.expansion.is_exact_fit:
        raise UnsupportedError("The model fits every row exactly, so efficient() cannot gain.")
    step = efficient_step(estimate, fit.dataset.space, fit.exogenous)
    theta = model.split(step.expansion.params)[1]
    if (outside := (theta < model.lower) | (theta > model.upper)).any():
        raise UnsupportedError(
            f"efficient() would take {listing(np.array(model.theta_names)[outside])} outside its "
            "bounds. Keep this estimate, or widen them."
        )
    numbers = Numbers(
        model.names,
        step.expansion,
        _covariance(fit, step.expansion, step.scores, step.bread),
        float(estimate.problem.gram.quadratic(step.expansion.residuals).sum()) / estimate.n**2,
        first.strength,
        {},
    )
    note = "Strength and the tests of the model use the first-step estimate."
    notes = list(dict.fromkeys([*first.notes, note]))
    record = _record(fit, numbers, first.kernel)
    return replace(record, estimator="Efficient KMD", search=first.search, notes=notes)
