"""Minimise ρ′Kρ, with or without its diagonal."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced
from kmdstats.errors import DataError
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.kernel_estimate import KernelEstimate, estimate_at
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.profile import Profile
from kmdstats.estimation.search import Search, minimise, minimise_locally
from kmdstats.gram.backend import DENSE_ROWS, Backend

#: The global scan of a large sample uses this many rows, whose dense K is cheap.
SUBSAMPLE_ROWS = 1_500
#: A rival is reported as lower than the estimate if it is lower by this share, beyond rounding.
CLEARLY_LOWER_SHARE = 1e-6
#: Each point of a profile starts from the fitted values, and so needs few iterations.
PROFILE_ITERATIONS = 50


def _from_search(problem: KernelProblem, search: Search) -> KernelEstimate:
    """The estimate at the search's best point, with a record of how the search ended."""
    model = problem.model
    best = search.best
    theta = best.point.theta
    at_bound = (theta <= model.lower) | (theta >= model.upper)
    held = {name: float(v) for name, v, at in zip(model.theta_names, theta, at_bound) if at}
    lower = best.point.value - CLEARLY_LOWER_SHARE * abs(best.point.value)
    rivals = tuple((point.theta, point.value < lower) for point in search.rivals)
    convergence = Convergence(best.converged, best.iterations, best.decrement, held, rivals)
    return estimate_by_name(problem, dict(zip(model.names, best.point.params)), convergence)


def estimate_by_name(
    problem: KernelProblem, params: Mapping[str, float], convergence: Convergence
) -> KernelEstimate:
    """The estimate at ``params``, with those on a bound held there."""
    problem = replace(problem, model=problem.model.fix(convergence.on_bounds))
    return estimate_at(problem, np.array([params[n] for n in problem.model.names]), convergence)


def solve(
    problem: KernelProblem, maxiter: int, backend: Backend | None = None, order: Array | None = None
) -> KernelEstimate:
    """Minimise ρ′Kρ. With K's ``backend`` and the rows' ``order``, a sample guides the search."""
    model = problem.model
    if not len(model.start):
        return estimate_at(problem)
    if model.jacobian is not None:
        # This call checks the user's Jacobian, so that a wrong one is refused before the search.
        model.derivatives(model.start)
    subsample = None
    if backend is not None and order is not None and len(order) > DENSE_ROWS:
        rows = order[evenly_spaced(len(order), SUBSAMPLE_ROWS)]
        subsample = Profile.on_rows(problem, rows, backend.on_rows(rows))
    return _from_search(problem, minimise(Profile.of(problem), maxiter, subsample))


def solve_off_diagonal(
    problem: KernelProblem, first: KernelEstimate, maxiter: int
) -> KernelEstimate:
    """Minimise the U-statistic, starting from the V-statistic's solution.

    It can fall without limit, so only a bounded problem is searched globally.
    """
    model = problem.model
    problem = problem.off_diagonal
    if not len(model.start):
        return estimate_at(problem)
    start = np.array([first.params[name] for name in model.theta_names])
    profile = Profile.of(replace(problem, model=replace(model, start=start)))
    if np.isfinite(model.upper - model.lower).all():
        return _from_search(problem, minimise(profile, maxiter))
    return _from_search(problem, minimise_locally(profile, start, maxiter))


def inverse_variances(variances: Array) -> Array:
    """√aₑ for equation weights aₑ that undo each equation's residual variance."""
    if not (variances > 0).all():
        raise DataError(
            "equation_weights='inverse_variance' is undefined: an equation fits exactly. "
            "Remove that equation or give the weights as numbers."
        )
    return 1 / np.sqrt(variances)


def profiled_objective(
    problem: KernelProblem, name: str, grid: Array, fitted: dict[str, float]
) -> Array:
    """ρ′Kρ minimised over the other parameters, at each value of ``name`` in ``grid``."""
    values = np.full(len(grid), np.nan)
    for position, value in enumerate(grid):
        held = replace(problem, model=problem.model.fix({name: value}))
        profile = Profile.of(held)
        start = np.array([fitted[n] for n in held.model.theta_names])
        with np.errstate(all="ignore"):
            at_start = profile.value(start)
            if not np.isfinite(at_start):
                continue
            if len(start):
                search = minimise_locally(profile, start, PROFILE_ITERATIONS)
                values[position] = search.best.point.value
            else:
                values[position] = at_start
    return values
