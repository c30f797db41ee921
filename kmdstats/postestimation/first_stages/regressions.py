"""Least squares on the linear instruments, and its form for dense columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import compress

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, column_norms, side_by_side
from kmdstats._utils.caching import remember_last
from kmdstats._utils.split import rows_at_once
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import independent_span, least_squares
from kmdstats.fitting.diagnostics.precision import NEGATIVE_VARIANCE, repaired
from kmdstats.fitting.stages import Stage
from kmdstats.fitting.task import Task
from kmdstats.formula.design import build_design, require_room
from kmdstats.inference.identification.cancellation import without_cancelling
from kmdstats.inference.identification.first_stage import FirstStageStatistics, Statistics
from kmdstats.partialling.collinearity import Rounding, orthonormalise, redundant_columns


class Regressions(ABC):
    """Of any column on the instruments and controls. Q is a stage's orthonormal excluded ones."""

    #: The instruments' names, with the exogenous regressors first.
    names: list[str]
    #: The instruments in that order, if they are dense.
    matrix: Array | None = None

    @property
    def columns(self) -> dict[str, Array]:
        """The columns of the `matrix` by name."""
        return {} if self.matrix is None else dict(zip(self.names, self.matrix.T))

    @abstractmethod
    def statistics(self, stage: Stage, small_sample: bool) -> Statistics:
        """Those of the stage's endogenous regressors."""

    @abstractmethod
    def fitted(self, stage: Stage, columns: Array) -> Array:
        """QQ′V, for (n, m) ``columns`` V that the stage has partialled."""

    def scores_cancel(
        self, stage: Stage, instrument: Array, noise: Array, dependence: Dependence
    ) -> bool:
        """Whether the scores of an (n, 1) combination of Q, times ``noise``, cancel in clusters."""

        def residuals_of(columns: Array) -> Array:
            net = stage.transform.annihilator(columns)
            return net - self.fitted(stage, net)

        return without_cancelling(instrument, noise, residuals_of, dependence) is not dependence

    @abstractmethod
    def coefficients(self, column: Array) -> tuple[Array, Array]:
        """Those of the `names` and then the controls, and their standard errors."""


class DenseRegressions(Regressions):
    """Each regression is a fit of its own, so that every covariance type serves."""

    matrix: Array

    def __init__(self, task: Task, stages: list[Stage]) -> None:
        self._task = task
        dataset = task.dataset
        specification = dataset.specification
        candidates = {name: column for stage in stages for name, column in stage.exogenous.items()}
        terms = specification.instrument_terms("Intercept" in candidates)
        require_room(terms, specification.factors, rows_at_once(dataset.space.values))
        design = build_design(terms, specification.factors, {})
        for name, column in zip(design.names, dataset.evaluation.matrix(design).T):
            candidates.setdefault(name, column)
        columns = side_by_side(list(candidates.values()))
        exact = np.zeros(len(candidates), dtype=bool)
        norms = column_norms(dataset.transform.weigh(columns))
        spreads = column_norms(dataset.transform.weigh(columns - columns.mean(axis=0)))
        triangle = orthonormalise(dataset.transform(columns))[1]
        redundant = redundant_columns(triangle, Rounding(norms, spreads, exact, exact))[0]
        self.names = list(compress(candidates, ~redundant))
        self.matrix = columns[:, ~redundant] if redundant.any() else columns

    @remember_last
    def _basis(self, stage: Stage) -> Array:
        return independent_span(self.matrix, stage.transform)

    def fitted(self, stage: Stage, columns: Array) -> Array:
        return self._basis(stage) @ (self._basis(stage).T @ columns)

    def _covariance(self, fit: KernelEstimate, small_sample: bool) -> Array:
        task = self._task
        if small_sample != task.options.small_sample:
            task = replace(task, options=replace(task.options, small_sample=small_sample))
        matrix, is_repaired = task.covariance(fit)
        if is_repaired:
            NEGATIVE_VARIANCE.warn(repaired(task.dependence))
        return matrix

    @remember_last
    def _regression(self, stage: Stage) -> Callable[..., KernelEstimate]:
        """Gives the fit of the stage's regressors, in some combination, on Q and the exogenous."""
        regressors = stage.transform.unweigh(side_by_side([self._basis(stage), stage.known]))
        transform = self._task.dataset.transform

        @lru_cache(maxsize=1)  # the F and the rank statistic of one regressor share their fit
        def fit(*combination: float) -> KernelEstimate:
            return least_squares(stage.columns @ np.array(combination), regressors, transform)

        return fit

    def statistics(self, stage: Stage, small_sample: bool) -> Statistics:
        excluded = self._basis(stage)
        count = excluded.shape[1]
        dependence = self._task.dependence

        def variance(combination: Array) -> Array:
            fit = self._regression(stage)(*combination)
            covariance = self._covariance(fit, small_sample)[:count, :count]
            if count == 1 or not dependence.clusters or not np.isfinite(covariance).all():
                return covariance
            # One instrument of several may cancel. The covariance is then singular in truth, which
            # rules out the robust F. Its trace stays, for the effective F.
            values, vectors = np.linalg.eigh(covariance)
            least = vectors[:, :1]
            if self.scores_cancel(stage, excluded @ least, fit.expansion.residuals, dependence):
                singular = covariance - values[0] * least @ least.T
                return singular * covariance.trace() / (singular.trace() or 1.0)
            return covariance

        return FirstStageStatistics(excluded.T @ stage.net, stage.net, variance)

    def coefficients(self, column: Array) -> tuple[Array, Array]:
        fit = least_squares(column, self.matrix, self._task.dataset.transform)
        covariance = self._covariance(fit, self._task.options.small_sample)
        return np.append(fit.expansion.params, fit.expansion.controls), covariance.diagonal() ** 0.5


def tables(
    regressions: Regressions, outcomes: dict[str, Array], controls: tuple[str, ...]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The coefficients and their standard errors, with a column for each of the ``outcomes``."""
    params, errors = zip(*map(regressions.coefficients, outcomes.values()))
    names = [*regressions.names, *controls]
    return (
        pd.DataFrame(np.transpose(params), names, list(outcomes)),
        pd.DataFrame(np.transpose(errors), names, list(outcomes)),
    )
