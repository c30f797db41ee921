"""Sandwich covariances of the parameters and of the controls' coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from kmdstats.arrays import Array, row_dots, side_by_side, symmetric_root
from kmdstats.errors import InferenceWarning, warn
from kmdstats.estimation.estimate import Estimate, contract
from kmdstats.estimation.expansion import Expansion
from kmdstats.estimation.problem import Problem
from kmdstats.inference.dependence import Independent
from kmdstats.residuals.derivatives import derivative


@dataclass(frozen=True)
class Influence:
    """Estimation error ≈ ``to_estimates`` @ Σᵢ ``scores[i]``.

    The estimates are the parameters, then each equation's control coefficients.
    """

    scores: Array
    to_estimates: Array


def influence_map(problem: Problem, expansion: Expansion, bread: Array) -> Array:
    """`Influence.to_estimates`, for scores [Gᵢ′ρᵢ, ρᵢ₁Uᵢ, …] with U the controls' basis."""
    own = -expansion.to_params @ bread
    direct = [problem.transform.to_controls / root for root in problem.equation_roots]
    matrix = block_diag(own, *direct) if problem.transform.to_controls.size else own
    matrix[len(own) :, : len(own)] = np.concatenate(expansion.control_slopes @ own)
    return matrix


def with_controls(scores: Array, controls: Array, residuals: Array) -> Array:
    """``scores`` followed by the control basis times each equation's residuals."""
    if not controls.shape[1]:
        return scores
    return side_by_side([scores, *(controls * column[:, None] for column in residuals.T)])


def influence(problem: Problem, expansion: Expansion, scores: Array, bread: Array) -> Influence:
    """The influence of an estimator with the given (n, k) ``scores`` and ``bread``."""
    scores = with_controls(scores, problem.transform.annihilator.basis, expansion.residuals)
    return Influence(scores, influence_map(problem, expansion, bread))


def misspecified_moments(estimate: Estimate) -> tuple[Array, Array]:
    """Scores Gᵢ′ρᵢ + gᵢ′Mᵢ with M = Kρ, and the bread (g′Kg + Σᵢ Mᵢ∇²ρᵢ)⁻¹."""
    expansion = estimate.expansion
    scores = estimate.scores(expansion.residuals)
    scores = scores + contract(expansion.basis, expansion.loadings, estimate.smoothed_residuals)
    second = expansion.to_params.T @ _weighted_hessian(estimate) @ expansion.to_params
    return scores, np.linalg.solve(np.eye(len(second)) + estimate.bread @ second, estimate.bread)


def _weighted_hessian(estimate: Estimate) -> Array:
    """Σᵢ Mᵢ∇²ρᵢ; only rows and columns of θ can differ from zero."""
    problem, params = estimate.problem, estimate.expansion.params
    model, first = problem.model, problem.model.n_coefficients
    weights = problem.transform.weigh(estimate.smoothed_residuals) * problem.equation_roots

    def gradient(point: Array) -> Array:
        regressors = model.terms(point[first:], None).regressors
        linear = [-X.T @ weight for X, weight in zip(regressors, weights.T)]
        curved = [np.sum(found.values * weights) for found in model.derivatives(point)]
        return np.concatenate([*linear, curved])

    hessian = np.zeros((len(params), len(params)))
    for index in range(first, len(params)):
        move = np.zeros(len(params))
        move[index] = 30 * derivative(model.residuals, params, index).step
        slope = (gradient(params + move) - gradient(params - move)) / (2 * move[index])
        hessian[index], hessian[:, index] = slope, slope
    return hessian


def sandwich(found: Influence, dependence: Independent, n_parameters: int | None) -> Array:
    """The covariance of the estimates; ``n_parameters`` asks for the small-sample factor."""
    if n_parameters is None:
        meat = dependence.meat(found.scores.__getitem__, found.scores.shape[1])
    else:
        meat = dependence.corrected_meat(found.scores, n_parameters)
    covariance = found.to_estimates @ meat @ found.to_estimates.T
    if (covariance.diagonal() < -1e-10 * found.to_estimates**2 @ np.abs(meat.diagonal())).any():
        warn(
            "Two-way clustering gave a negative variance, so negative eigenvalues were set to "
            "zero. This happens with few clusters; consider one-way clusters.",
            InferenceWarning,
        )
        root = found.to_estimates @ symmetric_root(meat)
        return root @ root.T
    return (covariance + covariance.T) / 2


def objective_variance(estimate: Estimate, dependence: Independent) -> float:
    """Var(ρ′Kρ) in a wrong model, whose influence is 2(ρᵢ′Mᵢ − its mean)."""
    shares = row_dots(estimate.expansion.residuals, estimate.smoothed_residuals)[:, None]
    roots = estimate.problem.transform.root_weights
    shares = shares - shares.mean() * (1.0 if roots is None else roots[:, None] ** 2)
    return 4 * float(dependence.meat(shares.__getitem__, 1)[0, 0])
