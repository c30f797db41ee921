"""How much the conditioning variables say about each endogenous Jacobian column.

F = x̃′K̃x̃ / (its mean without signal). Here x̃ is the column's residual from a KMD
fit on all the others, less the exogenous ones, and K̃ is K projected off the others.
"""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array
from kmdstats.estimation.estimate import contract
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.inference.dependence import Dependence, Independent
from kmdstats.inference.exogenous import exogenous_coordinates
from kmdstats.inference.spectral import feature_covariance, feature_jacobian, leading_features

WEAK = 10.0


def own_directions(estimate: KernelEstimate, exogenous: Array) -> list[tuple[Array, Array]]:
    """For each endogenous parameter: its whitened direction c with c′Δc = 1, and x̃ as (m, q)."""
    expansion, found = estimate.expansion, []
    known = exogenous_coordinates(estimate, exogenous)
    for row in expansion.to_params[~exogenous]:
        direction = estimate.bread @ row / np.sqrt(row @ estimate.bread @ row)
        shifts = expansion.shift(direction).T
        found.append((direction, np.transpose([x - W @ (W.T @ x) for x, W in zip(shifts, known)])))
    return found


def _others(estimate: KernelEstimate, direction: Array) -> Array:
    """The bread of all parameters but the one along ``direction``."""
    return estimate.bread - np.outer(direction, direction)


def noise_from_features(
    estimate: KernelEstimate, direction: Array, covariance: Array, jacobian: Array
) -> float:
    """The mean of x̃′K̃x̃ without signal, from the covariance of Φ′x̃ and from Φ′g."""
    used = np.sum(_others(estimate, direction) * (jacobian.T @ covariance @ jacobian))
    return float(np.trace(covariance) - used)


def strength(estimate: KernelEstimate, exogenous: Array, dependence: Dependence) -> Array:
    """F for each parameter that is not ``exogenous``."""
    if exogenous.all():
        return np.empty(0)
    expansion, gram, noises = estimate.expansion, estimate.problem.gram, []
    if not isinstance(dependence, Independent):
        features = leading_features(estimate)
        jacobian = feature_jacobian(estimate, features)
        beyond = np.zeros(gram.n) if features.complete else gram.diagonal() - features.diagonal()
    for direction, coordinates in own_directions(estimate, exogenous):
        columns = (coordinates.T @ expansion.basis.T).T
        if isinstance(dependence, Independent):
            scores = contract(estimate.instruments, expansion.loadings, columns)
            used = np.sum(_others(estimate, direction) * (scores.T @ scores))
            noises.append(np.sum(gram.diagonal() @ columns**2) - used)
        else:
            covariance = feature_covariance(features, columns, dependence)
            noise = noise_from_features(estimate, direction, covariance, jacobian)
            noises.append(noise + np.sum(beyond @ columns**2))
    return 1 / np.maximum(noises, 1e-300)
