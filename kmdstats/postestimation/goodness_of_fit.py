"""The residuals of a fit on its own rows, and its R²."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.fitting.fit import Fit
from kmdstats.postestimation.prediction import PredictionRows, absorbed_effects


def residuals(fit: Fit) -> Array:
    """(n, q) ρ at the estimates, unweighted, with controls and absorbed effects taken off."""
    dataset = fit.require_task("resid").dataset
    params = fit.params
    if fit.specification.is_function:
        return dataset.model.residuals(np.array([params[name] for name in dataset.model.names]))
    if fit.specification.link is None:
        return deviations(fit)
    model = fit.estimator.index_solver(fit.require_task("resid")).model
    index = PredictionRows.of_fit(dataset).right_sides(params, absorbed_effects(fit))
    return model.family.evaluate(model.outcome[:, None], index)[1]


def deviations(fit: Fit) -> Array:
    """(n, q) outcomes less their predictions."""
    dataset = fit.require_task("resid").dataset
    means = PredictionRows.of_fit(dataset).means(fit.params, absorbed_effects(fit))
    return dataset.evaluation.outcomes(fit.params) - means


def has_constant(fit: Fit) -> bool:
    """Whether the model has an intercept, or terms that add up to one as all dummies do."""
    if fit.has_constant is None:
        specification = fit.specification
        is_written = bool(specification.intercepts or specification.absorb)
        fit.has_constant = is_written or (fit.task is not None and fit.task.dataset.spans_constant)
    return fit.has_constant


def rsquared(fit: Fit) -> float:
    """R² = 1 − Σwᵢ(yᵢ − ŷᵢ)² / Σwᵢ(yᵢ − ȳ)², averaged over the equations.

    ȳ is the weighted mean, or zero in a linear model without a constant.
    """
    if fit.rsquared is None:
        specification = fit.specification
        dataset = fit.require_task("rsquared").dataset
        sides = [specification.factors.get(eq.outcome or "") for eq in specification.equations]
        if not all(side and side.columns for side in sides):
            raise AttributeError("Only a model with an outcome on its left side has an R-squared.")
        outcomes = dataset.evaluation.outcomes(fit.params)
        weights = dataset.sample.weights
        if specification.parameters.start or has_constant(fit):
            outcomes = outcomes - np.average(outcomes, axis=0, weights=weights)
        unexplained = np.average(deviations(fit) ** 2, axis=0, weights=weights)
        total = np.average(outcomes**2, axis=0, weights=weights)
        fit.rsquared = float(np.mean(1 - unexplained / total)) if total.all() else np.nan
    return fit.rsquared
