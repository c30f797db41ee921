"""Inference about the pseudo-true value of a wrong model, in which Kρ does not vanish."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array, row_dots
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.problem import Tangent
from kmdstats.inference.covariances.sandwich import Influence, influence_of
from kmdstats.residuals.derivatives import derivative

#: A difference of numerical derivatives is noisier, so its step is this many times theirs.
SECOND_DERIVATIVE_STEP = 30


def misspecified_influence(estimate: Estimate, dependence: Dependence) -> Influence:
    """Scores Gᵢ′ρᵢ + gᵢ′Mᵢ with M = Kρ, and the bread (g′Kg + Σᵢ Mᵢ∇²ρᵢ)⁻¹."""
    assert isinstance(estimate, KernelEstimate)  # as `Estimator.allows_wrong_model` promises
    if estimate.problem.tangent is not None:
        return _index_influence(estimate, estimate.problem.tangent)
    expansion = estimate.expansion
    scores = estimate.scores() + estimate.scores_through_instruments(expansion.residuals)
    second = expansion.to_params.T @ _weighted_hessian(estimate) @ expansion.to_params
    bread = np.linalg.solve(np.eye(len(second)) + estimate.bread @ second, estimate.bread)
    return influence_of(replace(estimate, bread=bread), scores)


def _index_influence(estimate: KernelEstimate, tangent: Tangent) -> Influence:
    """At an index model's tangent, Mᵢ∇²ρᵢ is μᵢgᵢgᵢ′ with μ = −M ∂ log d / ∂η / d.

    The controls' own estimation error moves the index too, and so takes the fit of μg on the
    controls off the instruments.
    """
    problem = estimate.problem
    expansion = estimate.expansion
    smoothed = estimate.smoothed_residuals
    jacobian = expansion.basis @ expansion.loadings[0]
    scale = problem.equation_roots[0]
    curved_jacobian = (
        -(tangent.curvature * problem.transform.unweigh(smoothed)[:, 0] / scale)[:, None] * jacobian
    )
    through_controls = curved_jacobian - problem.transform.annihilator(curved_jacobian)
    scores = estimate.scores() + jacobian * smoothed - through_controls * expansion.residuals
    if (projection := tangent.gram) is not None and projection.is_projection:
        roots = np.sqrt(tangent.slopes / scale)[:, None]
        scores -= projection.apply(roots * jacobian) * projection.apply(roots * expansion.residuals)
    second = np.eye(len(estimate.bread)) + estimate.bread @ jacobian.T @ curved_jacobian
    return influence_of(replace(estimate, bread=np.linalg.solve(second, estimate.bread)), scores)


def _weighted_hessian(estimate: KernelEstimate) -> Array:
    """Return the (k, k) matrix Σᵢ Mᵢ∇²ρᵢ, by central differences of Σᵢ Mᵢ∇ρᵢ with M = Kρ fixed.

    Residuals are linear in the coefficients, so only the rows and columns of the nonlinear
    parameters θ can differ from zero.
    """
    problem = estimate.problem
    params = estimate.expansion.params
    model = problem.model
    first = problem.model.n_coefficients
    weights = problem.transform.weigh(estimate.smoothed_residuals) * problem.equation_roots

    def gradient(point: Array) -> Array:
        regressors = model.terms(point[first:], None).regressors
        linear = [-X.T @ weight for X, weight in zip(regressors, weights.T)]
        curved = [np.sum(column.values * weights) for column in model.derivatives(point)]
        return np.concatenate([*linear, curved])

    hessian = np.zeros((len(params), len(params)))
    for index in range(first, len(params)):
        move = np.zeros(len(params))
        move[index] = SECOND_DERIVATIVE_STEP * derivative(model.residuals, params, index).step
        slope = (gradient(params + move) - gradient(params - move)) / (2 * move[index])
        hessian[index] = slope
        hessian[:, index] = slope
    return hessian


def objective_variance(estimate: KernelEstimate, dependence: Dependence) -> float:
    """Var(ρ′Kρ) in a wrong model, whose influence is 2(ρᵢ′Mᵢ − its mean)."""
    shares = row_dots(estimate.expansion.residuals, estimate.smoothed_residuals)[:, None]
    weights = estimate.problem.transform.weights
    if (tangent := estimate.problem.tangent) is not None:
        weights = weights / tangent.slopes
    shares = shares - shares.mean() * weights[:, None] / weights.mean()
    return 4 * float(dependence.covariance(shares)[0, 0])
