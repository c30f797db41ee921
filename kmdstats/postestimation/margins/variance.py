"""The variance of average effects, with the noise of the fixed effects that they depend on.

Let cᵢ be an effect's derivative in row i's right side. The fixed effects are the fit Pρ of the
residuals on their dummies, so their error moves the effect by c′Pρ = Σᵢ (Pc)ᵢρᵢ.
"""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats._utils.tolerances import FITTED_EXACTLY
from kmdstats.estimation.estimate import Estimate
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.task import Task
from kmdstats.inference.covariances.effective import row_weights
from kmdstats.inference.covariances.sandwich import Influence
from kmdstats.partialling.effects import FixedEffects
from kmdstats.postestimation.contrasts import contrast_covariance


def _pooled_variance(
    task: Task, estimate: Estimate, through_params: Array, on_effects: Array, equation: int
) -> float:
    """`_absorbed_variance` with one error variance, from the row weights of both parts."""
    spread = estimate.problem.spread
    residuals = estimate.score_residuals / spread
    controls = estimate.problem.transform.annihilator.basis
    weights = row_weights(estimate.mixing, estimate.instruments, controls, through_params[None])
    products = 2 * np.hstack(weights).T @ (on_effects * spread**2)[:, 0]
    products[equation] += np.sum((on_effects * spread) ** 2)
    sigma = residuals.T @ residuals[:, equation] / estimate.n
    return float(task.small_sample_factor(estimate) * sigma @ products)


def _absorbed_variance(
    task: Task, estimate: Estimate, gradient: Array, exposure: Array, equation: int
) -> float:
    """What Σᵢ (Pc)ᵢρᵢ adds under the fit's covariance type, for c = ``exposure``.

    ``gradient`` is the effect's derivative in the estimate's parameters and controls.
    """
    effects = estimate.problem.transform.annihilator.effects
    if effects is None:
        return 0.0
    influence = task.influence(estimate)
    on_effects = effects.fitted(exposure[:, None])
    through_params = gradient @ influence.to_estimates
    if task.options.covariance.pooled_meat is not None:
        return _pooled_variance(task, estimate, through_params, on_effects, equation)
    scores = on_effects * influence.residuals[:, [equation]]
    with_and_without = np.array([np.append(through_params, 1), np.append(through_params, 0)])
    joint = Influence(
        np.hstack([influence.scores, scores]),
        with_and_without,
        influence.leading,
        influence.residuals,
    )
    whole, part = task.covariance(estimate, joint).matrix.diagonal()
    return float(whole - part)


def _nested_variance(task: Task, estimate: Estimate, exposure: Array, equation: int) -> float:
    """The noise of effects that are nested in clusters, which clustered errors cannot see.

    Residuals sum to zero in each such cell, and so drop out of the clusters' sums. A shock that
    the cell shares is part of its effect. The rest is counted as for independent rows, by
    Σᵢ (Pc)ᵢ²ρᵢ² / (1 − Pᵢᵢ). Under HAC, only the share that Bartlett's weights cancel is added.
    """
    if not task.nested_cells:
        return 0.0
    nested = FixedEffects(task.nested_cells, estimate.problem.transform.root_weights)
    scores = nested.fitted(exposure[:, None])[:, 0] * estimate.expansion.residuals[:, equation]
    variance = np.sum(scores**2 / np.maximum(1 - nested.leverage, FITTED_EXACTLY))
    weighted_pairs = task.dependence.covariance(np.ones((estimate.n, 1)))[0, 0]
    pairs = np.sum(np.bincount(task.dependence.groupings[0]) ** 2.0)
    return float(variance * min(weighted_pairs / pairs, 1.0))


def standard_error(fit: Fit, gradient: Array, shifts: Array, equation: int) -> float:
    """The standard error of an effect: the root of a′Va plus the noise of the fixed effects.

    a is the (k,) ``gradient`` in ``params`` and V their covariance. ``shifts`` holds the (n,)
    derivatives c in the right side of the ``equation``.
    """
    record = fit.record
    task = fit.require_task("get_margeff")
    variance = 0.0
    if gradient[~np.isin(record.names, list(record.held))].any():
        variance = contrast_covariance(gradient[None], record.covariance)[0, 0]
    if not (shifts.any() and (record.sample.absorbed or task.nested_cells)):
        return float(np.sqrt(variance))

    estimate = fit.estimate("get_margeff")
    problem = estimate.problem
    # In the units of the transformed residuals, which carry the weights of rows and equations.
    exposure = problem.transform.unweigh(shifts[:, None])[:, 0] / problem.equation_roots[equation]
    estimated = [*problem.model.names, *fit.specification.control_names]
    own_gradient = gradient[[record.names.index(name) for name in estimated]]
    variance += _absorbed_variance(task, estimate, own_gradient, exposure, equation)
    variance += _nested_variance(task, estimate, exposure, equation)
    return float(np.sqrt(variance)) if variance >= 0 else np.nan
