"""What the excluded instruments say alone, when covariates stand right of the bar with them."""

from __future__ import annotations

from itertools import compress

import numpy as np

from kmdstats.arrays import Array, side_by_side
from kmdstats.data.columns import is_numeric
from kmdstats.errors import DataError, IdentificationError, WeakInstrumentWarning, listing
from kmdstats.estimation.efficient.learned_estimate import (
    LearnedEstimate,
    joint_covariance,
    with_instruments,
)
from kmdstats.estimation.efficient.learner import Learner
from kmdstats.estimation.efficient.usable import across_clusters
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.problem import Problem
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.estimators.learning import learned_strength, make_learner
from kmdstats.fitting.solution import Caveat
from kmdstats.fitting.task import Task
from kmdstats.formula.exogeneity import Coverage
from kmdstats.inference.strength import WEAK
from kmdstats.residuals.model import ResidualModel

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


def _column_learner(task: Task, columns: dict[str, Array], is_covariate: Array) -> Learner:
    """For the first stages of a nonlinear model's endogenous data ``columns``."""
    dataset, space, n = task.dataset, task.dataset.space, len(task.dataset.sample)
    transform, values = dataset.transform, space.values[:, is_covariate]
    known = transform.unweigh(independent_span(side_by_side([np.ones(n), values]), transform))
    regressors = side_by_side([*columns.values(), known])
    names = [*columns, *(f"covariate {j}" for j in range(known.shape[1]))]
    model = ResidualModel.linear(task.minimum.expansion.residuals[:, 0], regressors, names)
    problem = Problem(model, transform, np.ones(1))
    terms, excluded = across_clusters(dataset.linear_terms, space.only(~is_covariate), task.groups)
    return Learner(
        problem,
        expand(problem),
        np.arange(len(names)) >= len(columns),
        terms,
        excluded,
        dataset.evaluation.controls(),
        known,
        known[:, :0],
        task.dependence,
    )


def _endogenous_columns(task: Task) -> dict[str, Array]:
    """The complete numeric columns that a nonlinear equation reads and does not condition on."""
    dataset, specification = task.dataset, task.dataset.specification
    coverage = Coverage(specification)
    terms = (term for eq in specification.equations for term in eq.design.column_terms)
    codes = (code for term in terms if not coverage.covers(term) for code in term)
    names = {*coverage.endogenous_columns(), *specification.columns_of(codes)} - coverage.columns
    found = {name: dataset.sample.column(name) for name in sorted(names)}
    numbers = {name: np.asarray(c, float) for name, c in found.items() if is_numeric(c)}
    return {name: c for name, c in numbers.items() if c.ndim == 1 and np.isfinite(c).all()}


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
    if is_linear := dataset.model.is_linear():
        is_covariate, columns = dataset.covariates[0], {}
        advice = "Move the covariates to controls=, or use estimator='efficient'."
    elif dataset.specification.formula is None:
        return {}, []
    else:
        covariates = Coverage(dataset.specification).covariates()
        spellings = [*covariates, *(f"C({name})" for name in covariates)]
        is_covariate, columns = np.isin(space.names, spellings), _endogenous_columns(task)
        advice = "Add a stronger instrument, or defend that form."
    if not (is_covariate & ~space.summary.constant).any() or not (is_linear or columns):
        return {}, []
    none = dict.fromkeys(columns or task.endogenous, 0.0)
    if is_covariate.all():
        return none, _weak(none, "Add an instrument that is no regressor.")
    try:
        learner = (
            make_learner(task, None)[0]
            if is_linear
            else _column_learner(task, columns, is_covariate)
        )
        alone = _linear_estimate(learner)
    except IdentificationError:
        return none, _weak(none, advice)
    except DataError:  # more dummies than a first stage can be learned from
        return {}, []
    strength = {name: each.f for name, each in learned_strength(alone, learner).items()}
    return strength, _weak(strength, advice) or (
        _borrowed(task, alone, advice) if is_linear else []
    )
