"""The sandwich of any estimator, for the parameters and the controls' coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kmdstats._utils.arrays import Array, Rows, symmetric_root
from kmdstats._utils.caching import remember_last
from kmdstats._utils.split import by_rows, is_split
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK
from kmdstats.estimation.dependence.base import Dependence, Meat
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.expansion import Expansion


@dataclass(frozen=True)
class Influence:
    """Estimation error ≈ ``to_estimates`` @ Σᵢ ``scores[i]``.

    The estimates are the parameters, then each equation's control coefficients. The first
    ``leading`` scores are the parameters' own. The others are a control times the (n, q)
    ``residuals``, which the jackknife has replaced by its prediction errors. Where the (n, c)
    basis of the ``controls`` is there, ``given`` lacks those others, which are formed on demand.
    """

    given: Array
    to_estimates: Array
    leading: int
    residuals: Array
    controls: Array | None = None

    @cached_property
    def scores(self) -> Array:
        return (
            self.given
            if self.controls is None
            else with_controls(self.given, self.controls, self.residuals)
        )

    def of_parameters(self, places: list[int]) -> Array:
        """Each row's part in the error of some parameters, which has none of the controls."""
        return self.given[:, : self.leading] @ self.to_estimates[places, : self.leading].T

    @remember_last  # a first stage asks with and without the small-sample factor
    def meats(self, dependence: Dependence) -> list[Meat]:
        """Those of the `scores`, which independent groups need only a block of rows at a time."""
        controls = self.controls
        groups = dependence.one_way
        if controls is None or groups is None or is_split(self.given):
            return dependence.meats(self.scores)

        def block(rows: Rows) -> Array:
            return _with_controls(self.given[rows], controls[rows], self.residuals[rows])

        matrix = groups.summed(lambda sums: sums.T @ sums, block, self.to_estimates.shape[1])
        return [Meat(matrix, None if groups.is_independent else groups.count)]


def influence_map(estimate: Estimate) -> Array:
    """`Influence.to_estimates`, for scores [Aᵢ′ρᵢ, ρᵢ₁Uᵢ, …] with U the controls' basis."""
    problem = estimate.problem
    expansion = estimate.expansion
    to_params = -expansion.to_params @ estimate.bread
    to_controls = problem.transform.to_controls
    k = len(to_params)
    matrix = np.zeros((k + len(problem.equation_roots) * len(to_controls),) * 2)
    matrix[:k, :k] = to_params
    matrix[k:, :k] = np.concatenate(expansion.control_slopes @ to_params)
    c = len(to_controls)
    for e, root in enumerate(problem.equation_roots):
        own = slice(k + e * c, k + (e + 1) * c)
        matrix[own, own] = to_controls / root
    return matrix


def with_controls(scores: Array, controls: Array, residuals: Array) -> Array:
    """``scores`` followed by the control basis times each equation's residuals."""
    if not controls.shape[1]:
        return scores
    width = scores.shape[1] + controls.shape[1] * residuals.shape[1]
    return by_rows(_with_controls, scores, controls, residuals, width=width)


def _with_controls(scores: Array, controls: Array, residuals: Array) -> Array:
    (n, k) = scores.shape
    c = controls.shape[1]
    joined = np.empty((n, k + c * residuals.shape[1]), order="F")
    joined[:, :k] = scores
    for e, column in enumerate(residuals.T):
        np.multiply(controls, column[:, None], out=joined[:, k + e * c : k + (e + 1) * c])
    return joined


def influence_of(estimate: Estimate, scores: Array) -> Influence:
    """The influence of an estimate whose parameters have the (n, k) ``scores``."""
    controls = estimate.problem.transform.annihilator.basis
    residuals = estimate.expansion.residuals
    return Influence(scores, influence_map(estimate), scores.shape[1], residuals, controls)


def plain_influence(estimate: Estimate, dependence: Dependence) -> Influence:
    """The influence in a correct model, with the residuals as they are."""
    return influence_of(estimate, estimate.scores())


def small_sample_factor(clusters: int | None, n: int, k: int) -> float:
    """statsmodels' and Stata's: n / (n − k), or G / (G − 1) × (n − 1) / (n − k) for G clusters."""
    if clusters is None:
        return n / (n - k)
    return clusters / (clusters - 1) * (n - 1) / (n - k)


def total_meat(meats: list[Meat], n: int, k: int | None) -> Array:
    """The signed sum of ``meats``, each with its small-sample factor unless ``k`` is None."""
    factors = [1.0 if k is None else small_sample_factor(term.clusters, n, k) for term in meats]
    return np.sum([term.sign * factor * term.matrix for term, factor in zip(meats, factors)], 0)


class Covariance(NamedTuple):
    """A covariance ``matrix``. It ``is_repaired`` if negative eigenvalues were set to zero."""

    matrix: Array
    is_repaired: bool


def sandwich(to_estimates: Array, meat: Array) -> Covariance:
    """B Ω B′, for B = ``to_estimates`` and the scores' covariance Ω = ``meat``.

    If Ω is indefinite and gives a negative variance, its negative eigenvalues are set to zero,
    as Cameron, Gelbach and Miller (2011) suggest.
    """
    covariance = to_estimates @ meat @ to_estimates.T
    rounding = CROSS_PRODUCT_RANK * to_estimates**2 @ np.abs(meat.diagonal())
    if (covariance.diagonal() < -rounding).any():
        root = to_estimates @ symmetric_root(meat)
        return Covariance(root @ root.T, True)
    return Covariance((covariance + covariance.T) / 2, False)


def covariance_of(
    influence: Influence, dependence: Dependence, k: int | None, change: Array | None = None
) -> Covariance:
    """The `sandwich` of an ``influence``, with the small-sample factor for ``k`` parameters.

    It is that of the matrix ``change`` times the estimates, if one is given.
    """
    to_estimates = influence.to_estimates if change is None else change @ influence.to_estimates
    if dependence.one_way is None:
        correction = dependence.correction(influence.scores, influence.leading)
        to_estimates = to_estimates if correction is None else to_estimates @ correction.T
    return sandwich(to_estimates, total_meat(influence.meats(dependence), dependence.n, k))


def parameter_counts(expansion: Expansion, n_absorbed: int) -> Array:
    """How many parameters each equation uses, controls and absorbed levels included."""
    return expansion.slopes.any(axis=1).sum(axis=1) + expansion.controls.shape[1] + n_absorbed


def per_equation_correction(
    covariance: Array, expansion: Expansion, counts: Array, n: int
) -> Array:
    """Turn a small-sample factor for the largest equation into each equation's own.

    Entry (i, j) is multiplied by rᵢrⱼ, with rᵢ = √((n − max k) / (n − kᵢ)). Here ``counts`` holds
    each equation's k, and a shared parameter takes the largest k among its equations.
    """
    parameter_sizes = (expansion.slopes.any(axis=1) * counts[:, None]).max(axis=0)
    used = np.concatenate([parameter_sizes, np.repeat(counts, expansion.controls.shape[1])])
    ratio = np.sqrt((n - counts.max()) / (n - used))
    return covariance * ratio * ratio[:, None]
