"""Linear first stages and reduced forms, their diagnostics, and what curvature adds."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, column_norms, side_by_side
from kmdstats.errors import DataError, IdentificationError, UnsupportedError
from kmdstats.estimation.accuracy import allows_shortcuts, until_accurate
from kmdstats.estimation.kernel_estimate import KernelEstimate, estimate_at
from kmdstats.estimation.problem import KernelProblem, Problem
from kmdstats.estimation.projection import Identity, independent_span
from kmdstats.fitting.diagnostics.precision import NEGATIVE_VARIANCE, repaired
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.stages import Stage, stages_of
from kmdstats.fitting.task import Task
from kmdstats.formula.design import build_design, require_room
from kmdstats.inference.identification.first_stage import FirstStageStatistics
from kmdstats.inference.resampling import Resampler
from kmdstats.inference.specification.bootstrap import nothing_to_test
from kmdstats.inference.specification.corrected import corrected_test
from kmdstats.inference.specification.spectral import spectral_test
from kmdstats.partialling.collinearity import Rounding, orthonormalise, redundant_columns
from kmdstats.postestimation.binned import stage_panels
from kmdstats.postestimation.specification_test import BOOTSTRAP_ROWS
from kmdstats.report.first_stage import FirstStage
from kmdstats.residuals.model import ResidualModel

STATISTICS = ["partial_r2", "F", "effective_F", "conditional_F"]


def _instruments(task: Task, stages: list[Stage]) -> dict[str, Array]:
    """The exogenous regressors and the conditioning terms, less those that earlier ones span."""
    dataset = task.dataset
    specification = task.dataset.specification
    n = len(task.dataset.sample)
    candidates = {name: column for stage in stages for name, column in stage.exogenous.items()}
    has_level = specification.intercepts or specification.absorb or "Intercept" in candidates
    intercept: list[tuple[str, ...]] = [()] if has_level else []  # the term without factors
    terms = (*intercept, *specification.conditioning)
    require_room(terms, specification.factors, n)
    design = build_design(terms, specification.factors, {})
    for name, column in zip(design.names, design.matrix(dataset.evaluation.values, n).T):
        candidates.setdefault(name, column)
    columns = side_by_side(list(candidates.values()))
    exact = np.zeros(len(candidates), dtype=bool)
    norms = column_norms(dataset.transform.weigh(columns))
    spreads = column_norms(dataset.transform.weigh(columns - columns.mean(axis=0)))
    triangle = orthonormalise(dataset.transform(columns))[1]
    redundant = redundant_columns(triangle, Rounding(norms, spreads, exact, exact))[0]
    return {name: column for (name, column), gone in zip(candidates.items(), redundant) if not gone}


def _problem(task: Task, outcome: Array, regressors: Array) -> Problem:
    names = [f"instrument {j + 1}" for j in range(regressors.shape[1])]
    model = ResidualModel.linear(outcome, regressors, names)
    return Problem(model, task.dataset.transform, np.ones(1))


def _least_squares(task: Task, outcome: Array, regressors: Array) -> KernelEstimate:
    plain = _problem(task, outcome, regressors)
    gram = Identity(len(outcome))
    return estimate_at(KernelProblem(plain.model, plain.transform, plain.equation_roots, gram))


def _covariance(task: Task, estimate: KernelEstimate) -> Array:
    matrix, is_repaired = task.covariance(estimate)
    if is_repaired:
        NEGATIVE_VARIANCE.warn(repaired(task.dependence))
    return matrix


def _statistics(task: Task, stage: Stage, excluded: Array) -> FirstStageStatistics:
    columns = side_by_side(list(stage.endogenous.values()))
    count = excluded.shape[1]
    regressors = stage.transform.unweigh(side_by_side([excluded, stage.known]))

    def variance(combination: Array) -> Array:
        estimate = _least_squares(task, columns @ combination, regressors)
        return _covariance(task, estimate)[:count, :count]

    return FirstStageStatistics(excluded, stage.transform(columns), variance)


def _learned(task: Task, stage: Stage, excluded: Array, regressors: Array) -> Array:
    """The (n, p) linear fit of the partialled ``regressors``, plus what a learned curve adds.

    For a regressor x it is ZZ′x + c max(c′x, 0) / c′c. Z is the orthonormal basis ``excluded``,
    and c is the learner's left-out prediction of x, projected off Z.
    """
    fitted = excluded @ (excluded.T @ regressors)
    with suppress(DataError, IdentificationError):
        (first,) = stage.learner(task).first_stages()[1]
        assert first is not None
        for j in range(regressors.shape[1] if first.is_curved else 0):
            curve = -first.predictions[:, j]  # of the Jacobian, which is −x
            curve = curve - excluded @ (excluded.T @ curve)
            fitted[:, j] += curve * max(curve @ regressors[:, j], 0) / (curve @ curve or 1.0)
    return fitted


def _curvature_pvalue(task: Task, column: Array, instruments: Array) -> float:
    """The specification test of the linear first stage; NaN if there is none."""
    with suppress(UnsupportedError, IdentificationError):
        problem = _problem(task, column, instruments)
        estimate = until_accurate(
            task.dataset.backend,
            lambda backend: estimate_at(problem.with_gram(backend.gram)),
            lambda _: True,  # any kernel gives a valid test
            allows_shortcuts,
        )[0]
        if not nothing_to_test(estimate):
            resampler = Resampler(task.dependence, np.random.default_rng(0), 999)
            if estimate.n > BOOTSTRAP_ROWS or not task.dependence.has_multipliers:
                return spectral_test(estimate, resampler, False).pvalue
            return corrected_test(estimate, np.ones(instruments.shape[1], bool), resampler).pvalue
    return np.nan


def _regressions(
    task: Task, outcomes: dict[str, Array], instruments: dict[str, Array]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The least-squares coefficients and their standard errors, with a column for each outcome."""
    regressors = side_by_side(list(instruments.values()))
    fits = [_least_squares(task, outcome, regressors) for outcome in outcomes.values()]
    params = [np.append(fit.expansion.params, fit.expansion.controls) for fit in fits]
    errors = [np.sqrt(_covariance(task, fit).diagonal()) for fit in fits]
    names = [*instruments, *task.dataset.specification.controls.names]
    return (
        pd.DataFrame(np.transpose(params), names, list(outcomes)),
        pd.DataFrame(np.transpose(errors), names, list(outcomes)),
    )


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
    task = fit.require_task("first_stage")
    record = fit.record
    specification = fit.specification
    if not (stages := stages_of(task.dataset)):
        raise UnsupportedError(
            "first_stage needs an endogenous regressor that is a term or a column of a formula or "
            "of exog. This model has none; for a nonlinear one, see strength."
        )
    instruments = _instruments(task, stages)
    rows = {}
    ranks = {}
    panels = []
    all_instruments = side_by_side([np.empty((record.sample.nobs, 0)), *instruments.values()])
    # ivreg2, whose figure papers report, makes the small-sample correction even under HC0.
    needs_factor = not task.options.covariance.is_jackknife
    corrected = replace(task, options=replace(task.options, small_sample=needs_factor))
    for stage in stages:
        if not (excluded := independent_span(all_instruments, stage.transform)).shape[1]:
            raise IdentificationError(
                "No instrument is excluded from the model, so it has no linear first stage. Add "
                "one that is neither a regressor nor a control."
            )
        statistics = _statistics(task, stage, excluded)
        equation = stage.equations[0]
        fitted = _learned(task, stage, excluded, statistics.regressors)
        curved = (column_norms(fitted) / column_norms(statistics.regressors)) ** 2
        classical = np.column_stack([statistics.partial_r2(), statistics.f_statistics()])
        for (name, column), values, r2 in zip(stage.endogenous.items(), classical, curved):
            full = specification.full_name(equation, name)
            rows[full if len(stages) > 1 else name] = dict(zip(STATISTICS, values)) | {
                "strength": record.strength.get(full, np.nan),
                "curved_r2": r2,
                "curvature_pvalue": _curvature_pvalue(task, column, all_instruments),
            }
        ranks[equation.label] = _statistics(corrected, stage, excluded).rank_statistic()
        panels += stage_panels(stage, instruments, excluded, fitted)
    outcomes = {name: x for stage in stages for name, x in stage.endogenous.items()}
    params, errors = _regressions(task, outcomes | _outcomes(task), instruments)
    shared = set.intersection(*(set(stage.exogenous) for stage in stages))
    return FirstStage(
        params,
        errors,
        pd.DataFrame.from_dict(rows, orient="index"),
        next(iter(ranks.values())) if len(ranks) == 1 else pd.Series(ranks),
        [name for name in instruments if name not in shared],
        panels,
        record,
    )
