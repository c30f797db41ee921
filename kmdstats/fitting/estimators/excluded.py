"""What the excluded instruments say alone, when covariates stand right of the bar with them."""

from __future__ import annotations

from itertools import compress

import numpy as np

from kmdstats.errors import DataError, IdentificationError, WeakInstrumentWarning, listing
from kmdstats.estimation.efficient.learned_estimate import (
    LearnedEstimate,
    joint_covariance,
    with_instruments,
)
from kmdstats.estimation.efficient.learner import Learner
from kmdstats.estimation.estimate import Convergence
from kmdstats.fitting.estimators.learning import learned_strength, make_learner
from kmdstats.fitting.solution import Caveat
from kmdstats.fitting.stages import stages_of
from kmdstats.fitting.task import Task
from kmdstats.inference.identification.strength import WEAK

#: The standard error from the excluded instruments alone over the fit's, at which the covariates
#: give over half of the information.
BORROWED = 1.5
RESTS = (
    "so the estimate rests on functions of the covariates right of the bar, and on their entering "
    "the model exactly as written. "
)


def _linear_estimate(learner: Learner) -> LearnedEstimate:
    expected, no_shield = learner.first_stages()[0], learner.expansion.basis[:, :0]
    return with_instruments(learner.problem, learner.expansion, expected, no_shield, Convergence())


def _weak(strength: dict[str, float], advice: str) -> list[Caveat]:
    if not (weak := {name: value for name, value in strength.items() if value < WEAK}):
        return []
    text = (
        f"their own strength for {listing(weak, 3)} is under {WEAK:g} (lowest "
        f"{min(weak.values()):.1f}), {RESTS}{advice}"
    )
    return [Caveat.headed("Weak excluded instruments", text, WeakInstrumentWarning)]


def _borrowed(task: Task, alone: LearnedEstimate, advice: str) -> list[Caveat]:
    variances = np.abs(joint_covariance([alone.solved(), task.minimum], task.dependence).diagonal())
    ratios = np.sqrt(np.divide(*np.split(variances, 2)))[~task.exogenous]
    if not (names := list(compress(task.endogenous, ratios > BORROWED))):
        return []
    text = (
        f"from the excluded instruments alone, the standard error of {listing(names, 3)} would be "
        f"{ratios.max():.1f} times as large, {RESTS}{advice}"
    )
    return [Caveat.headed("Identified by covariates", text, WeakInstrumentWarning)]


def excluded_instruments(task: Task) -> tuple[dict[str, float], list[Caveat]]:
    """The strength of a first stage that takes the covariates as controls, and its caveats.

    Both are empty without such covariates. A nonlinear model is judged by its data columns.
    """
    dataset, space = task.dataset, task.dataset.space
    if not task.endogenous or task.minimum.expansion.is_exact_fit:
        return {}, []
    if dataset.model.is_linear():
        is_covariate, stage = dataset.covariates[0], None
        advice = (
            "Keep the covariates in controls= and not right of the bar, or use "
            "estimator='efficient'."
        )
    elif stage := next(iter(stages_of(dataset)), None):
        is_covariate, advice = stage.is_covariate, "Add a stronger instrument, or defend that form."
    else:
        return {}, []
    if not (is_covariate & ~space.summary.constant).any():
        return {}, []
    none = dict.fromkeys(stage.endogenous if stage else task.endogenous, 0.0)
    if is_covariate.all():
        return none, _weak(none, "Add an instrument that is no regressor.")
    try:
        learner = stage.learner(task) if stage else make_learner(task, None)[0]
        alone = _linear_estimate(learner)
    except IdentificationError:
        return none, _weak(none, advice)
    except DataError:  # more dummies than a first stage can be learned from
        return {}, []
    strength = {name: each.f for name, each in learned_strength(alone, learner).items()}
    is_comparable = stage is None and dataset.specification.link is None
    return strength, _weak(strength, advice) or (
        _borrowed(task, alone, advice) if is_comparable else []
    )
