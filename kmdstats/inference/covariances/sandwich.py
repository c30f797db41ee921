"""The sandwich of any estimator, for the parameters and the controls' coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from kmdstats._utils.arrays import Array, symmetric_root
from kmdstats.errors import InferenceWarning, warn
from kmdstats.estimation.dependence.base import Dependence, Meat
from kmdstats.estimation.dependence.persistence import correction
from kmdstats.estimation.dependence.serial import Serial
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.expansion import Expansion


@dataclass(frozen=True)
class Influence:
    """Estimation error ≈ ``to_estimates`` @ Σᵢ ``scores[i]``.

    The estimates are the parameters, then each equation's control coefficients. The first
    ``leading`` scores are the parameters' own. The others are a control times the (n, q)
    ``residuals``, which the jackknife has replaced by its prediction errors.
    """

    scores: Array
    to_estimates: Array
    leading: int
    residuals: Array


def influence_map(estimate: Estimate) -> Array:
    """`Influence.to_estimates`, for scores [Aᵢ′ρᵢ, ρᵢ₁Uᵢ, …] with U the controls' basis."""
    problem, expansion = estimate.problem, estimate.expansion
    own = -expansion.to_params @ estimate.bread
    direct = [problem.transform.to_controls / root for root in problem.equation_roots]
    matrix = block_diag(own, *direct) if problem.transform.to_controls.size else own
    matrix[len(own) :, : len(own)] = np.concatenate(expansion.control_slopes @ own)
    return matrix


def with_controls(scores: Array, controls: Array, residuals: Array) -> Array:
    """``scores`` followed by the control basis times each equation's residuals."""
    if not controls.shape[1]:
        return scores
    (n, k), c = scores.shape, controls.shape[1]
    joined = np.empty((n, k + c * residuals.shape[1]), order="F")
    joined[:, :k] = scores
    for e, column in enumerate(residuals.T):
        np.multiply(controls, column[:, None], out=joined[:, k + e * c : k + (e + 1) * c])
    return joined


def influence_of(estimate: Estimate, scores: Array) -> Influence:
    """The influence of an estimate whose parameters have the (n, k) ``scores``."""
    controls = estimate.problem.transform.annihilator.basis
    residuals = estimate.expansion.residuals
    every = with_controls(scores, controls, residuals)
    return Influence(every, influence_map(estimate), scores.shape[1], residuals)


def plain_influence(estimate: Estimate, dependence: Dependence) -> Influence:
    """The influence in a correct model, with the residuals as they are."""
    return influence_of(estimate, estimate.scores())


def corrected_map(influence: Influence, dependence: Dependence) -> Array:
    """`Influence.to_estimates`, with the correction that goes with lags which the data chose."""
    if isinstance(dependence, Serial) and dependence.is_chosen:
        stretch = correction(influence.scores, influence.leading, dependence)
        return influence.to_estimates @ stretch.T
    return influence.to_estimates


def sandwich(to_estimates: Array, meats: list[Meat], factors: list[float]) -> Array:
    """The covariance of the estimates, with a small-sample factor for each term of the meat."""
    meat = np.sum([term.sign * factor * term.matrix for term, factor in zip(meats, factors)], 0)
    covariance = to_estimates @ meat @ to_estimates.T
    if (covariance.diagonal() < -1e-10 * to_estimates**2 @ np.abs(meat.diagonal())).any():
        warn(
            "Two-way clustering gave a negative variance, so negative eigenvalues were set to "
            "zero. This happens with few clusters; consider one-way clusters.",
            InferenceWarning,
        )
        root = to_estimates @ symmetric_root(meat)
        return root @ root.T
    return (covariance + covariance.T) / 2


def small_sample_factor(meat: Meat, n: int, k: int) -> float:
    """statsmodels' and Stata's: n / (n − k), or G / (G − 1) × (n − 1) / (n − k) for G clusters."""
    return (n if meat.clusters is None else meat.clusters / (meat.clusters - 1) * (n - 1)) / (n - k)


def parameter_counts(expansion: Expansion, n_absorbed: int) -> Array:
    """How many parameters each equation uses, controls and absorbed levels included."""
    return expansion.slopes.any(axis=1).sum(axis=1) + expansion.controls.shape[1] + n_absorbed


def per_equation_correction(
    covariance: Array, expansion: Expansion, counts: Array, n: int
) -> Array:
    """Turn a small-sample factor for the largest equation into each equation's own."""
    own = (expansion.slopes.any(axis=1) * counts[:, None]).max(axis=0)
    used = np.concatenate([own, np.repeat(counts, expansion.controls.shape[1])])
    ratio = np.sqrt((n - counts.max()) / (n - used))
    return covariance * ratio * ratio[:, None]
