"""Whether a low-rank fit can differ visibly from the exact one.

The omitted part E of K is positive semidefinite with a known diagonal d, so
|Eᵢⱼ| ≤ √(dᵢdⱼ). A coefficient moves by a′Eρ with a = g(g′Kg)⁻¹, whose standard
deviation is then at most Σ|aᵢ|√dᵢ × √(Σρᵢ²dᵢ). The test statistic loses Σρᵢ²dᵢ on average.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.kernel_estimate import KernelEstimate, SingularMomentsError

COEFFICIENT_TOLERANCE = 1e-3  # in standard errors
#: The bound on a shift's standard deviation is reached only if E has rank one. Small factors come
#: near that, so there this many bounds must fit in the tolerance. Beyond this rank, E has many
#: eigenvalues of like size, and the bound has that margin of itself.
MARGIN = 4
SPREAD_RANK = 200
STATISTIC_TOLERANCE = 1e-3  # share of the statistic's mean under the null
#: A grid or a sketch is good to about a millionth of K. That is harmless for the tests only if
#: their mean under the null is at least this share of ρ′ρ.
MIN_NULL_MEAN = 1e-3
#: It is harmless for the coefficients only if no eigenvalue of the whitened g′Kg is under this.
#: A regressor that is pure noise has about the mean of K's diagonal there.
MIN_EIGENVALUE = 0.03


def sensitivity(estimate: KernelEstimate) -> Array:
    """The coordinates of a = g(g′Kg)⁻¹ in the expansion's basis.

    They are (q, m, k), for q equations, m basis columns and k parameters.
    """
    return estimate.expansion.loadings @ estimate.bread @ estimate.expansion.to_params.T


def exposure(directions: Array, basis: Array, residuals: Array, omitted: Array) -> Array:
    """The sums over rows in the bound, as (q, 1 + k): Σρ²d, then Σ|a|√d for each parameter.

    ``directions`` comes from `sensitivity`, ``basis`` is (n, m), ``residuals`` is (n, q), and
    ``omitted`` is the (n,) diagonal d. The results for separate blocks of rows add up.
    """
    roots = np.sqrt(omitted)
    absolute_sums = [np.abs(direction.T @ basis.T) @ roots for direction in directions]
    return np.column_stack([omitted @ residuals**2, absolute_sums])


def within_tolerance(exposed: Array, variances: Array, null_mean: float, rank: int) -> bool:
    """Compare the bounds from `exposure` with the coefficients' variances and the test's scale."""
    margin = MARGIN if rank < SPREAD_RANK else 1
    shifts = margin * np.sqrt(exposed[:, 0]) @ exposed[:, 1:]
    coefficients_hold = (shifts**2 <= COEFFICIENT_TOLERANCE**2 * np.abs(variances)).all()
    return bool(coefficients_hold and exposed[:, 0].sum() <= STATISTIC_TOLERANCE * abs(null_mean))


def is_accurate(estimate: KernelEstimate) -> bool:
    """Whether ``estimate`` is practically the one that the exact kernel gives."""
    omitted = estimate.problem.gram.omitted()
    expansion = estimate.expansion
    if omitted is None or expansion.is_exact_fit or not estimate.convergence.converged:
        return True
    influence = expansion.to_params @ estimate.bread
    variances = np.diag(influence @ estimate.score_products @ influence.T)
    exposed = exposure(sensitivity(estimate), expansion.basis, expansion.residuals, omitted)
    null_mean = estimate.sampled_null_mean or estimate.null_mean
    return within_tolerance(exposed, variances, null_mean, estimate.problem.gram.features().width)


def allows_shortcuts(estimate: KernelEstimate, null_mean: float | None = None) -> bool:
    """Whether the fit and its tests rest on far more of K than a grid or a sketch gets wrong."""
    if estimate.expansion.is_exact_fit:
        return True
    if null_mean is None:
        null_mean = estimate.sampled_null_mean or estimate.null_mean
    relative_mean = null_mean / np.sum(estimate.expansion.residuals**2)
    return bool(
        relative_mean >= MIN_NULL_MEAN and MIN_EIGENVALUE * np.linalg.norm(estimate.bread, 2) <= 1
    )


class Refinable(Protocol):
    def without_shortcuts(self) -> Self | None:
        """The same approximation with no grid and no sketch; None if it has neither."""

    def refined(self) -> Self | None:
        """A closer approximation of K, if one is sought and affordable."""


Approximation = TypeVar("Approximation", bound=Refinable)
Solution = TypeVar("Solution")


def until_accurate(
    approximation: Approximation,
    solve: Callable[[Approximation], Solution],
    accurate: Callable[[Solution], bool],
    allows_shortcuts: Callable[[Solution], bool],
) -> tuple[Solution, Approximation, bool]:
    """Call ``solve`` with ever closer approximations of K until its solution is ``accurate``.

    Returns the last solution, the approximation that gave it, and whether it was accurate.
    """
    while True:
        try:
            solution = solve(approximation)
        except SingularMomentsError:
            # A rare level that no landmark represents looks unidentified too.
            if (closer := approximation.refined()) is None:
                raise
        else:
            if (plain := approximation.without_shortcuts()) and not allows_shortcuts(solution):
                approximation = plain
                continue
            if accurate(solution):
                return solution, approximation, True
            if (closer := approximation.refined()) is None:
                return solution, approximation, False
        approximation = closer
