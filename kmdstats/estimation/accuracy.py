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

#: In standard errors. The bound is on a shift's standard deviation, and five of those must fit in
#: the promised 0.001, which leaves room for the grid's own error.
COEFFICIENT_TOLERANCE = 2e-4
STATISTIC_TOLERANCE = 1e-3  # share of the statistic's mean under the null
#: Shortcuts are good to about a millionth of K, so estimation must leave this share of its
#: diagonal, and K must see each regressor at least this well, where noise has the diagonal.
LEAST_LEFT, LEAST_SEEN = 1e-3, 0.03


def sensitivity(estimate: KernelEstimate) -> Array:
    """a's coordinates in the basis, (q, m, k)."""
    return estimate.expansion.loadings @ estimate.bread @ estimate.expansion.to_params.T


def exposure(directions: Array, basis: Array, residuals: Array, omitted: Array) -> Array:
    """The sums over rows in the bound, (q, 1 + k): Σρ²d, then Σ|a|√d for each parameter."""
    roots = np.sqrt(omitted)
    reach = [np.abs(direction.T @ basis.T) @ roots for direction in directions]
    return np.column_stack([omitted @ residuals**2, reach])


def within_tolerance(exposed: Array, variances: Array, null_mean: float) -> bool:
    """Compare the bounds from `exposure` with the coefficients' variances and the test's scale."""
    shifts = np.sqrt(exposed[:, 0]) @ exposed[:, 1:]
    coefficients_hold = (shifts**2 <= COEFFICIENT_TOLERANCE**2 * np.abs(variances)).all()
    return bool(coefficients_hold and exposed[:, 0].sum() <= STATISTIC_TOLERANCE * abs(null_mean))


def is_accurate(estimate: KernelEstimate) -> bool:
    """Whether ``estimate`` is practically the one that the exact kernel gives."""
    omitted, expansion = estimate.problem.gram.omitted(), estimate.expansion
    if omitted is None or expansion.is_exact_fit or not estimate.convergence.converged:
        return True
    influence = expansion.to_params @ estimate.bread
    variances = np.diag(influence @ estimate.score_products @ influence.T)
    exposed = exposure(sensitivity(estimate), expansion.basis, expansion.residuals, omitted)
    return within_tolerance(exposed, variances, estimate.sampled_null_mean or estimate.null_mean)


def allows_shortcuts(estimate: KernelEstimate, null_mean: float | None = None) -> bool:
    """Whether the fit and its tests rest on far more of K than a grid or a sketch gets wrong."""
    if estimate.expansion.is_exact_fit:
        return True
    if null_mean is None:
        null_mean = estimate.sampled_null_mean or estimate.null_mean
    left = null_mean / np.sum(estimate.expansion.residuals**2)
    return bool(left >= LEAST_LEFT and LEAST_SEEN * np.linalg.norm(estimate.bread, 2) <= 1)


class Refinable(Protocol):
    def without_shortcuts(self) -> Self | None:
        """The same approximation with no grid and no sketch; None if it has neither."""

    def refined(self) -> Self | None:
        """A closer approximation of K, if one is sought and affordable."""


Approximation = TypeVar("Approximation", bound=Refinable)
Found = TypeVar("Found")


def until_accurate(
    approximation: Approximation,
    solve: Callable[[Approximation], Found],
    accurate: Callable[[Found], bool],
    allows_shortcuts: Callable[[Found], bool],
) -> tuple[Found, Approximation, bool]:
    """``solve`` with ever closer approximations; the flag says whether the last was enough."""
    while True:
        try:
            found = solve(approximation)
        except SingularMomentsError:
            # A rare level that no landmark represents looks unidentified too.
            if (closer := approximation.refined()) is None:
                raise
        else:
            if (plain := approximation.without_shortcuts()) and not allows_shortcuts(found):
                approximation = plain
                continue
            if accurate(found):
                return found, approximation, True
            if (closer := approximation.refined()) is None:
                return found, approximation, False
        approximation = closer
