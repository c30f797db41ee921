"""Linear first stages and reduced forms, their diagnostics, and what curvature adds."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, column_dots, column_norms, nonzero_or_one, side_by_side
from kmdstats.errors import DataError, IdentificationError, UnsupportedError
from kmdstats.estimation.accuracy import allows_shortcuts, until_accurate
from kmdstats.estimation.kernel_estimate import estimate_at
from kmdstats.estimation.problem import Problem
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.stages import Stage, stages_of
from kmdstats.fitting.task import Task
from kmdstats.inference.identification.first_stage import STATISTICS, FirstStageStatistics
from kmdstats.inference.resampling import Resampler
from kmdstats.inference.specification.bootstrap import nothing_to_test
from kmdstats.inference.specification.corrected import corrected_test
from kmdstats.inference.specification.spectral import spectral_test
from kmdstats.postestimation.first_stages.binned import stage_panels
from kmdstats.postestimation.first_stages.regressions import Regressions, regressions_of, tables
from kmdstats.postestimation.specification_test import BOOTSTRAP_ROWS
from kmdstats.report.first_stage import FirstStage
from kmdstats.residuals.model import ResidualModel


def _statistics(regressions: Regressions, stage: Stage, small_sample: bool) -> FirstStageStatistics:
    columns = side_by_side(list(stage.endogenous.values()))
    regressors = stage.transform(columns)
    if not len(slopes := regressions.coordinates(stage, regressors)):
        raise IdentificationError(
            "No instrument is excluded from the model, so it has no linear first stage. Add one "
            "that is neither a regressor nor a control."
        )

    def variance(combination: Array) -> Array:
        return regressions.variance(stage, columns @ combination, small_sample)

    return FirstStageStatistics(slopes, regressors, variance)


def _learned(task: Task, regressions: Regressions, stage: Stage, regressors: Array) -> Array:
    """The (n, p) linear fit of the partialled ``regressors``, plus what a learned curve adds.

    For a regressor x it is Px + c max(c′x, 0) / c′c. P projects on the excluded instruments, and c
    is the learner's left-out prediction of x, less its own fit.
    """
    fitted = regressions.fitted(stage, regressors)
    if task.dataset.space.categorical.all() and _is_saturated(task):
        return fitted
    with suppress(DataError, IdentificationError):
        (first,) = stage.learner(task).first_stages()[1]
        assert first is not None
        if first.is_curved:
            curves = regressions.fitted(stage, first.predictions) - first.predictions  # of −x
            slopes = np.maximum(column_dots(curves, regressors), 0)
            fitted += curves * slopes / nonzero_or_one(column_dots(curves, curves))
    return fitted


def _is_saturated(task: Task) -> bool:
    """Whether one conditioning term holds all the conditioning factors."""
    terms = task.dataset.specification.conditioning
    return {code for term in terms for code in term} in map(set, terms)


def _curvature_pvalue(task: Task, column: Array, instruments: dict[str, Array]) -> float:
    """The specification test of the linear first stage; NaN if there is none."""
    if not instruments:
        return np.nan
    with suppress(UnsupportedError, IdentificationError):
        dataset = task.with_quick_kernel.dataset
        model = ResidualModel.linear(column, side_by_side([*instruments.values()]), [*instruments])
        problem = Problem(model, dataset.transform, np.ones(1))
        estimate = until_accurate(
            dataset.backend,
            lambda backend: estimate_at(problem.with_gram(backend.gram)),
            lambda _: True,  # any kernel gives a valid test
            allows_shortcuts,
        )[0]
        if not nothing_to_test(estimate):
            resampler = Resampler(task.dependence, np.random.default_rng(0), 999)
            if estimate.n > BOOTSTRAP_ROWS or not task.dependence.has_multipliers:
                return spectral_test(estimate, resampler, False).pvalue
            return corrected_test(estimate, np.ones(len(instruments), bool), resampler).pvalue
    return np.nan


def _outcomes(task: Task) -> dict[str, Array]:
    """The left sides that hold no parameter, by name, less any offset that is in their units."""
    specification = task.dataset.specification
    evaluation = task.dataset.evaluation
    columns = evaluation.outcomes(specification.parameters.start).T
    if not (specification.link and specification.link.family):
        columns = columns - [evaluation.offset(equation) for equation in specification.equations]
    sides = (specification.factors[equation.outcome or ""] for equation in specification.equations)
    return {
        side.code if specification.is_system and label not in side.columns else label: column
        for side, label, column in zip(sides, specification.labels, columns)
        if side.columns and not side.parameters
    }


def first_stage(fit: Fit) -> FirstStage:
    if fit.first_stage_in_passes is not None:
        return fit.first_stage_in_passes()
    task = fit.require_task("first_stage")
    record = fit.record
    specification = fit.specification
    if not (stages := stages_of(task.dataset)):
        raise UnsupportedError(
            "first_stage needs an endogenous regressor that is a term or a column of a formula or "
            "of exog. This model has none; for a nonlinear one, see strength."
        )
    regressions = regressions_of(task, stages)
    rows = {}
    ranks = {}
    panels = []
    for stage in stages:
        statistics = _statistics(regressions, stage, task.options.small_sample)
        equation = stage.equations[0]
        regressors = statistics.regressors
        fitted = _learned(task, regressions, stage, regressors)
        curved = (column_norms(fitted) / column_norms(regressors)) ** 2
        classical = np.column_stack([statistics.partial_r2(), statistics.f_statistics()])
        for (name, column), values, r2 in zip(stage.endogenous.items(), classical, curved):
            full = specification.full_name(equation, name)
            rows[full if len(stages) > 1 else name] = dict(zip(STATISTICS, values)) | {
                "strength": record.strength.get(full, np.nan),
                "curved_r2": r2,
                "curvature_pvalue": _curvature_pvalue(task, column, regressions.columns),
            }
        # ivreg2, whose figure papers report, makes the small-sample correction even under HC0.
        needs_factor = not task.options.covariance.is_jackknife
        ranks[equation.label] = _statistics(regressions, stage, needs_factor).rank_statistic()
        linear = regressions.fitted(stage, regressors)
        panels += stage_panels(stage, regressions.columns, linear, fitted)
    outcomes = {name: x for stage in stages for name, x in stage.endogenous.items()}
    params, errors = tables(regressions, outcomes | _outcomes(task), specification.controls.names)
    shared = set.intersection(*(set(stage.exogenous) for stage in stages))
    return FirstStage(
        params,
        errors,
        pd.DataFrame.from_dict(rows, orient="index"),
        next(iter(ranks.values())) if len(ranks) == 1 else pd.Series(ranks),
        [name for name in regressions.names if name not in shared],
        panels,
        record,
    )
