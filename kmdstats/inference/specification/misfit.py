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

    Here s holds the weights exp(−((xᵢ − c) / bandwidth)² / 2) around a grid point c, for the (n,)
    ``values`` x, scaled to add up to one.
    """
    problem = estimate.problem
    expansion = estimate.expansion
    residuals = expansion.residuals
    loadings = expansion.loadings
    steps = estimate.scores(residuals) @ estimate.bread
    means, errors = np.empty((2, len(grid), residuals.shape[1]))
    sampling = problem.transform.weights
    if problem.tangent is not None:
        sampling = sampling / problem.tangent.slopes
    for position, centre in enumerate(grid):
        squares = ((values - centre) / bandwidth)[:, None] ** 2
        # Subtracting the least square keeps the window from underflowing in a gap of the data.
        window = np.exp(0.5 * (squares.min() - squares))
        weights = problem.transform(window) / (sampling @ window)
        influence = weights * residuals - steps @ (weights[:, 0] @ expansion.basis @ loadings).T
        meat = dependence.covariance(influence)
        means[position] = weights[:, 0] @ residuals
        errors[position] = np.sqrt(np.where(meat.diagonal() < 0, np.nan, meat.diagonal()))
    return means / problem.equation_roots, errors / problem.equation_roots
