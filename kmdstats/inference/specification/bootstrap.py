"""The paper's multiplier bootstrap on the projected kernel Kᵖ = K − GΔ⁻¹G′."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from kmdstats._utils.arrays import Array, column_dots
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.expansion import Expansion
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.inference.resampling import Resampler, TestResult

#: If projection leaves less than this share of the mean of ρ′Kρ, the rest is rounding error.
NOTHING_LEFT = 1e-9


def why_untestable(expansion: Expansion, null_mean: float, unprojected_mean: float) -> str | None:
    """Why the model restricts nothing, from the means of ρ′Kᵖρ and ρ′Kρ; None if it does."""
    if expansion.is_exact_fit:
        return "the model fits every row exactly"
    if null_mean <= NOTHING_LEFT * unprojected_mean:
        return "the parameters use up every restriction (the model is exactly identified)"
    return None


def nothing_to_test(estimate: KernelEstimate) -> str | None:
    """`why_untestable` for an estimate in memory."""
    if not estimate.expansion.is_exact_fit and estimate.sampled_null_mean:
        return None
    return why_untestable(estimate.expansion, estimate.null_mean, estimate.diagonal_form)


def projected_quadratic(
    estimate: KernelEstimate, equations: Iterable[Array], are_partialled: bool = False
) -> Array:
    """Return v′Kᵖv = v′Kv − (G′v)′Δ⁻¹(G′v) for each of b draws.

    ``equations`` yields each equation's (n, b) part of v. If those ``are_partialled`` already,
    that is not done again.
    """
    problem = estimate.problem
    gram = problem.gram.within(problem.transform.annihilator) if are_partialled else problem.gram
    total = np.zeros(1)
    gradient = np.zeros((1, 1))
    for loading, part in zip(estimate.expansion.loadings, equations):
        total = total + gram.quadratic(part)
        gradient = gradient + loading.T @ (estimate.instruments.T @ part)
    return total - column_dots(gradient, estimate.bread @ gradient)


def restored_residuals(estimate: KernelEstimate, dependence: Dependence) -> Array:
    """The residuals, scaled back up for what controls and absorbed effects took from them."""
    transform = estimate.problem.transform
    residuals = estimate.expansion.residuals
    return dependence.restore(residuals, transform.annihilator) if transform.partials else residuals


def observed_statistic(estimate: KernelEstimate, off_diagonal: bool) -> float:
    """Return T = nQ = ρ′Kρ / n, or the U form (ρ′Kρ − Σᵢ Kᵢᵢρᵢ²) / (n − 1)."""
    if off_diagonal:
        return (estimate.quadratic_form - estimate.diagonal_form) / (estimate.n - 1)
    return estimate.projected_form / estimate.n


def bootstrap_test(
    estimate: KernelEstimate, resampler: Resampler, multiplier: str, off_diagonal: bool
) -> TestResult:
    """T against T* = (v∘ρ)′Kᵖ(v∘ρ) / n. The U form takes Σᵢ Kᵢᵢρᵢ² out of both."""
    problem = estimate.problem
    n = estimate.n
    residuals = restored_residuals(estimate, resampler.dependence)

    def statistics(multipliers: Array) -> Array:
        parts = (multipliers * column[:, None] for column in residuals.T)
        if not off_diagonal:
            return projected_quadratic(estimate, parts) / n
        partialled = [problem.transform.annihilator(part) for part in parts]
        diagonal = sum(problem.gram.diagonal() @ part**2 for part in partialled)
        return (projected_quadratic(estimate, partialled) - diagonal) / (n - 1)

    draws = resampler.run(statistics, multiplier, problem.gram)
    return TestResult.from_draws(observed_statistic(estimate, off_diagonal), draws)
