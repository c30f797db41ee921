"""The smoothed residual along one variable, with errors that allow for estimation."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate


def smoothed_misfit(
    estimate: KernelEstimate, dependence: Dependence, values: Array, grid: Array, bandwidth: float
) -> tuple[Array, Array]:
    """Nadaraya–Watson means of the residuals at ``grid`` and their standard errors, (len grid, q).

    A mean s′ρ̂ has the influence sᵢρᵢ − s′gΔ⁻¹Gᵢ′ρᵢ.
    """
    problem, expansion = estimate.problem, estimate.expansion
    residuals, loadings = expansion.residuals, expansion.loadings
    steps = estimate.scores(residuals) @ estimate.bread
    means, errors = np.empty((2, len(grid), residuals.shape[1]))
    sampling = problem.transform.weights
    if problem.tangent is not None:
        sampling = sampling / problem.tangent.slopes
    for position, centre in enumerate(grid):
        squares = ((values - centre) / bandwidth)[:, None] ** 2
        window = np.exp(0.5 * (squares.min() - squares))
        weights = problem.transform(window) / (sampling @ window)
        influence = weights * residuals - steps @ (weights[:, 0] @ expansion.basis @ loadings).T
        meat = dependence.covariance(influence)
        means[position] = weights[:, 0] @ residuals
        errors[position] = np.sqrt(np.where(meat.diagonal() < 0, np.nan, meat.diagonal()))
    return means / problem.equation_roots, errors / problem.equation_roots
