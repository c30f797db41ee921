"""Linear first stages and reduced forms, their diagnostics, and what curvature adds."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, column_dots, column_norms, nonzero_or_one
from kmdstats.errors import DataError, IdentificationError, UnsupportedError
from kmdstats.estimation.accuracy import allows_shortcuts, until_accurate
from kmdstats.estimation.kernel_estimate import estimate_at
from kmdstats.estimation.problem import Problem
from kmdstats.fitting.estimators.two_stage import has_nested_instruments
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.stages import Stage, stages_of
from kmdstats.fitting.task import Task
from kmdstats.inference.identification.first_stage import STATISTICS
from kmdstats.inference.resampling import Resampler
from kmdstats.inference.specification.bootstrap import nothing_to_test
from kmdstats.inference.specification.corrected import corrected_test
from kmdstats.inference.specification.spectral import spectral_test
from kmdstats.postestimation.first_stages.binned import stage_panels
from kmdstats.postestimation.first_stages.dummies import regressions_of
from kmdstats.postestimation.first_stages.regressions import Regressions, tables
from kmdstats.postestimation.specification_test import BOOTSTRAP_ROWS
from kmdstats.record import Record
from kmdstats.report.first_stage import FirstStage
from kmdstats.residuals.model import ResidualModel


def _curves(task: Task, regressions: Regressions, stage: Stage) -> Array | float:
    """The (n, m) columns that a learned curve adds to the linear fit of the regressors.

    For a partialled regressor x it is c max(c′x, 0) / c′c, where c is the learner's left-out
    prediction of x, less its own linear fit.
    """
    if task.dataset.space.categorical.all() and _is_saturated(task):
        return 0.0
    with suppress(DataError, IdentificationError):
        (first,) = stage.learner(task).first_stages()[1]
        assert first is not None
        if first.is_curved:
            curves = regressions.fitted(stage, first.predictions) - first.predictions  # of −x
            slopes = np.maximum(column_dots(curves, stage.net), 0)
            return curves * slopes / nonzero_or_one(column_dots(curves, curves))
    return 0.0


def _is_saturated(task: Task) -> bool:
    """Whether one conditioning term holds all the conditioning factors."""
    terms = task.dataset.specification.conditioning
    return {code for term in terms for code in term} in map(set, terms)


def _curvature_pvalue(task: Task, column: Array, regressions: Regressions) -> float:
    """The specification test of the linear first stage; NaN if there is none."""
    if regressions.span is None:
        return np.nan
    with suppress(UnsupportedError, IdentificationError):
        dataset = task.with_quick_kernel.dataset
        model = ResidualModel.linear(column, regressions.span, regressions.names)
        problem = Problem(model, dataset.transform, np.ones(1))
        estimate = until_accurate(
            dataset.backend,
            lambda backend: estimate_at(problem.with_backend(backend)),
            lambda _: True,  # any kernel gives a valid test
            allows_shortcuts,
        )[0]
        if not nothing_to_test(estimate):
            resampler = Resampler(task.dependence, np.random.default_rng(0), 999)
            if estimate.n > BOOTSTRAP_ROWS or not task.dependence.has_multipliers:
                return spectral_test(estimate, resampler, False).pvalue
            return corrected_test(estimate, np.ones(len(model.names), bool), resampler).pvalue
    return np.nan


def _outcomes(task: Task) -> dict[str, Array]:
    """The left sides that hold no parameter, by name, less any offset that is in their units."""
    specification = task.dataset.specification
    evaluation = task.dataset.evaluation
    columns = list(evaluation.outcomes(specification.parameters.start).T)
    if not (specification.link and specification.link.family):
        columns = [y - evaluation.offset(eq) for y, eq in zip(columns, specification.equations)]
    sides = (specification.factors[equation.outcome or ""] for equation in specification.equations)
    return {
        side.code if specification.is_system and label not in side.columns else label: column
        for side, label, column in zip(sides, specification.labels, columns)
        if side.columns and not side.parameters
    }


def _classical(task: Task, regressions: Regressions, stage: Stage) -> tuple[Array, float, Array]:
    """The (m, 4) `STATISTICS`, the rank statistic, and the (n, m) linear fit of the regressors."""
    small_sample = task.options.small_sample
    statistics = regressions.statistics(stage, small_sample)
    if not statistics.count:
        raise IdentificationError(
            "No instrument is excluded from the model, so it has no linear first stage. Add "
            "one that is neither a regressor nor a control."
        )
    f_statistics = statistics.f_statistics()
    # ivreg2, whose figure papers report, makes the small-sample correction even under HC0.
    if (needs_factor := not task.options.covariance.is_jackknife) != small_sample:
        statistics = regressions.statistics(stage, needs_factor)
    linear = regressions.fitted(stage, stage.net)
    is_nested = has_nested_instruments(task)
    has_no_f = [
        is_nested or regressions.scores_cancel(stage, fit[:, None], noise[:, None], task.dependence)
        for fit, noise in zip(linear.T, (stage.net - linear).T)
    ]
    rank = np.nan if any(has_no_f) else statistics.rank_statistic()
    f_statistics[has_no_f] = np.nan
    return np.column_stack([statistics.partial_r2(), f_statistics]), rank, linear


def first_stage(fit: Fit) -> FirstStage:
    if fit.split_task is None:
        task = fit.require_task("first_stage")
        with task.dataset.sharing_threads():
            return _first_stage(task, fit.record, seeks_curves=True)
    with fit.split_task() as task:
        return _first_stage(task, fit.record, seeks_curves=False)


def _first_stage(task: Task, record: Record, seeks_curves: bool) -> FirstStage:
    specification = task.dataset.specification
    if not (stages := stages_of(task.dataset)):
        raise UnsupportedError(
            "first_stage needs an endogenous regressor that is a term or a column of a formula or "
            "of exog. This model has none; for a nonlinear one, see strength."
        )
    regressions = regressions_of(task, stages)
    classical = [_classical(task, regressions, stage) for stage in stages]
    outcomes = {name: x for stage in stages for name, x in stage.endogenous.items()}
    params, errors = tables(regressions, outcomes | _outcomes(task), specification.controls.names)
    rows = {}
    ranks = {}
    panels = []
    for stage, (statistics, rank, linear) in zip(stages, classical):
        equation = stage.equations[0]
        ranks[equation.label] = rank
        curved = pvalues = np.full(len(statistics), np.nan)
        if seeks_curves:
            pvalues = np.array([_curvature_pvalue(task, x, regressions) for x in stage.columns.T])
            fitted = linear + _curves(task, regressions, stage)
            curved = (column_norms(fitted) / column_norms(stage.net)) ** 2
            panels += stage_panels(stage, regressions.columns, linear, fitted)
        for name, values, r2, pvalue in zip(stage.endogenous, statistics, curved, pvalues):
            full = specification.full_name(equation, name)
            rows[full if len(stages) > 1 else name] = dict(zip(STATISTICS, values)) | {
                "strength": record.strength.get(full, np.nan),
                "curved_r2": r2,
                "curvature_pvalue": pvalue,
            }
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
