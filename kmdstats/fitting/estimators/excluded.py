"""What the excluded instruments say alone, when covariates stand right of the bar with them."""

from __future__ import annotations

import numpy as np

from kmdstats.errors import DataError, IdentificationError
from kmdstats.estimation.efficient.learned_estimate import (
    LearnedEstimate,
    joint_covariance,
    with_instruments,
)
from kmdstats.fitting.estimators.learning import learned_strength, make_learner
from kmdstats.fitting.solution import ExcludedInstruments
from kmdstats.fitting.stages import stages_of
from kmdstats.fitting.task import Task


def _error_ratios(task: Task, alone: LearnedEstimate) -> dict[str, float]:
    """Each endogenous parameter's standard error from the estimate ``alone``, over KMD's."""
    covariance = joint_covariance([alone.solved(), task.minimum], task.dependence)
    of_alone, of_kernel = np.split(np.abs(covariance.diagonal()), 2)
    return dict(zip(task.endogenous, np.sqrt(of_alone / of_kernel)[~task.exogenous]))


def excluded_instruments(task: Task) -> ExcludedInstruments:
    """From a first stage that takes the covariates right of the bar as controls.

    It is empty without such covariates. A nonlinear model is judged by its data columns.
    """
    dataset = task.dataset
    if not task.endogenous or task.minimum.expansion.is_exact_fit:
        return ExcludedInstruments()
    stage = None
    if dataset.model.is_linear():
        is_covariate = dataset.covariates[0]
        advice = (
            "Keep the covariates in controls= and not right of the bar, or use "
            "estimator='efficient'."
        )
    elif stage := next(iter(stages_of(dataset)), None):
        is_covariate = stage.is_covariate
        advice = "Add a stronger instrument, or defend that form."
    else:
        return ExcludedInstruments()
    if not (is_covariate & ~dataset.space.summary.constant).any():
        return ExcludedInstruments()

    no_strength = dict.fromkeys(stage.endogenous if stage else task.endogenous, 0.0)
    if is_covariate.all():
        return ExcludedInstruments(no_strength, advice="Add an instrument that is no regressor.")
    try:
        learner = stage.learner(task) if stage else make_learner(task, None)[0]
        alone = with_instruments(learner.problem, learner.expansion, learner.first_stages()[0])
    except IdentificationError:
        return ExcludedInstruments(no_strength, advice=advice)
    except DataError:  # more dummies than a first stage can be learned from
        return ExcludedInstruments()
    strength = {name: each.f for name, each in learned_strength(alone, learner).items()}
    is_comparable = stage is None and dataset.specification.link is None
    return ExcludedInstruments(
        strength, _error_ratios(task, alone) if is_comparable else {}, advice
    )
