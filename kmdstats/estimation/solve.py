"""A whole fit: search, expand, and refine the Gram matrix until it is accurate enough."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kmdstats.arrays import Array, evenly_spaced
from kmdstats.errors import DataError
from kmdstats.estimation.accuracy import is_accurate
from kmdstats.estimation.estimate import Estimate, SingularMomentsError, estimate_at
from kmdstats.estimation.problem import Problem
from kmdstats.estimation.profile import Profile
from kmdstats.estimation.search import Search, minimise, minimise_locally
from kmdstats.gram.backend import DENSE_ROWS, Backend

SCOUT_ROWS = 1_500


@dataclass(frozen=True)
class Convergence:
    """How the search ended. ``rivals`` holds θ and ρ′Kρ at each competing point."""

    converged: bool = True
    iterations: int = 0
    decrement: float = 0.0
    on_bounds: tuple[tuple[str, float], ...] = ()
    rivals: tuple[tuple[Array, float], ...] = ()


@dataclass(frozen=True)
class Solution:
    """The estimate, in which a parameter on a bound is held there, and how it was found."""

    estimate: Estimate
    convergence: Convergence

    @property
    def params(self) -> dict[str, float]:
        """Every parameter by name, those on a bound included."""
        names, values = self.estimate.problem.model.names, self.estimate.expansion.params
        return dict(zip(names, values.tolist())) | dict(self.convergence.on_bounds)


def _from_search(problem: Problem, search: Search) -> Solution:
    model, best = problem.model, search.best
    theta = best.point.theta
    at_bound = (theta <= model.lower) | (theta >= model.upper)
    held = {name: float(v) for name, v, at in zip(model.theta_names, theta, at_bound) if at}
    params = best.point.params[[name not in held for name in model.names]]
    rivals = tuple((point.theta, point.value) for point in search.rivals)
    return Solution(
        estimate_at(replace(problem, model=model.fix(held)), params),
        Convergence(best.converged, best.iterations, best.decrement, tuple(held.items()), rivals),
    )


def solve(problem: Problem, backend: Backend, order: Array, maxiter: int) -> Solution:
    """Minimise the V-statistic. ``order`` sorts the rows, for taking an even sample."""
    model = problem.model
    if not len(model.start):
        return Solution(estimate_at(problem), Convergence())
    if model.jacobian is not None:
        model.derivatives(model.start)
    scout = None
    if len(order) > DENSE_ROWS:
        rows = order[evenly_spaced(len(order), SCOUT_ROWS)]
        scout = Profile.on_rows(problem, rows, backend.on_rows(rows))
    return _from_search(problem, minimise(Profile.of(problem), maxiter, scout))


def solve_accurately(
    problem: Problem, backend: Backend, order: Array, maxiter: int
) -> tuple[Solution, Backend, bool]:
    """`solve`, refining a low rank until it is accurate; the flag says whether it is."""
    while True:
        try:
            solution = solve(problem, backend, order, maxiter)
        except SingularMomentsError:
            # A rare level that no landmark represents looks unidentified too.
            if (finer := backend.refined()) is None:
                raise
        else:
            if not solution.convergence.converged or is_accurate(solution.estimate):
                return solution, backend, True
            if (finer := backend.refined()) is None:
                return solution, backend, False
        backend = finer
        problem = replace(problem, gram=problem.transform.wrap(backend.gram))


def solve_off_diagonal(problem: Problem, first: Solution, maxiter: int) -> Solution:
    """Minimise the U-statistic, starting from the V-statistic's solution.

    It can fall without limit, so only a bounded problem is searched globally.
    """
    problem, model = problem.off_diagonal, problem.model
    if not len(model.start):
        return Solution(estimate_at(problem), Convergence())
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


def profiled_objective(problem: Problem, name: str, grid: Array, fitted: dict[str, float]) -> Array:
    """ρ′Kρ minimised over the other parameters, at each value of ``name`` in ``grid``."""
    values = np.full(len(grid), np.nan)
    for position, value in enumerate(grid):
        held = replace(problem, model=problem.model.fix({name: value}))
        profile, start = Profile.of(held), np.array([fitted[n] for n in held.model.theta_names])
        with np.errstate(all="ignore"):
            if np.isfinite(at_start := profile.value(start)):
                found = (
                    minimise_locally(profile, start, 50).best.point.value if len(start) else None
                )
                values[position] = at_start if found is None else found
    return values
