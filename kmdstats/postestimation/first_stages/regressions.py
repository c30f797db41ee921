"""Least squares on the linear instruments, and its form for dense columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from kmdstats._utils.arrays import Array, combined, side_by_side
from kmdstats._utils.caching import remember_last
from kmdstats._utils.split import rows_at_once
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import least_squares
from kmdstats.fitting.diagnostics.precision import NEGATIVE_VARIANCE, repaired
from kmdstats.fitting.screening import redundant_instruments
from kmdstats.fitting.stages import Stage
from kmdstats.fitting.task import Task
from kmdstats.formula.design import build_design, require_room
from kmdstats.inference.covariances.sandwich import Influence
from kmdstats.inference.identification.cancellation import without_cancelling
from kmdstats.inference.identification.first_stage import FirstStageStatistics, Statistics
from kmdstats.partialling.collinearity import orthonormalise


class Regressions(ABC):
    """Of any column on the instruments and controls. Q is a stage's orthonormal excluded ones."""

    #: The instruments' names, with the exogenous regressors first.
    names: list[str]
    #: The instruments in that order, if they are dense.
    matrix: Array | None = None
    #: Plain columns with the same span after the controls, where they are orthonormal.
    span: Array | None = None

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
    """Each regression is a fit of its own, so that every covariance type serves.

    All share their regressors: the orthonormal B in Z̃ = BR, for the partialled instruments Z̃. Both
    the instruments' coefficients and Q′x are linear in the coefficients on B.
    """

    matrix: Array
    span: Array

    def __init__(self, task: Task, stages: list[Stage]) -> None:
        self._task = task
        dataset = task.dataset
        specification = dataset.specification
        candidates = {name: column for stage in stages for name, column in stage.exogenous.items()}
        terms = specification.instrument_terms("Intercept" in candidates)
        require_room(terms, specification.factors, rows_at_once(dataset.space.values))
        design = build_design(terms, specification.factors, {})
        term_of = dict(zip(design.names, design.column_terms))
        for name, column in zip(design.names, dataset.evaluation.matrix(design).T):
            candidates.setdefault(name, column)
        columns = side_by_side(list(candidates.values()))
        transform = dataset.transform
        net, on_controls = transform.regress(columns)
        self._whole, triangle = orthonormalise(net)
        column_terms = [term_of.get(name, ()) for name in candidates]
        kept = ~redundant_instruments(specification, transform, columns, triangle, column_terms)
        if not kept.all():
            columns = columns[:, kept]
            self._whole, triangle = orthonormalise(net[:, kept], may_overwrite=True)
        self.names = list(compress(candidates, kept))
        self.matrix = columns
        self.span = transform.unweigh(self._whole)
        # The slopes are R⁻¹ times those on B, and the controls' give up what Z takes from them.
        inverse = np.linalg.inv(triangle)
        self._to_coefficients = block_diag(inverse, np.eye(len(on_controls)))
        self._to_coefficients[len(inverse) :, : len(inverse)] = -on_controls[:, kept] @ inverse

    def _excluded(self, stage: Stage) -> Array:
        """The orthonormal T with Q = BT."""
        known = self._whole.T @ stage.known
        return np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]

    def fitted(self, stage: Stage, columns: Array) -> Array:
        excluded = self._excluded(stage)
        return combined(self._whole, excluded @ (excluded.T @ (self._whole.T @ columns)))

    @remember_last
    def _regression(self, column: Array) -> KernelEstimate:
        return least_squares(column, self.span, self._task.dataset.transform)

    @remember_last
    def _influence(self, fit: KernelEstimate) -> Influence | None:
        """None for a covariance that is not a sum of the rows' scores."""
        return None if self._task.options.covariance.pooled_meat else self._task.influence(fit)

    def _covariance(self, fit: KernelEstimate, small_sample: bool, change: Array) -> Array:
        """Of ``change`` times the coefficients. A negative variance among those is repaired."""
        task = self._task
        if small_sample != task.options.small_sample:
            task = replace(task, options=replace(task.options, small_sample=small_sample))
        matrix, is_repaired = task.covariance(fit, self._influence(fit), change)
        if is_repaired:
            NEGATIVE_VARIANCE.warn(repaired(task.dependence))
        return matrix

    def statistics(self, stage: Stage, small_sample: bool) -> Statistics:
        excluded = self._excluded(stage)
        count = excluded.shape[1]
        on_known = stage.known.T @ self._whole
        of_controls = np.eye(len(self._to_coefficients) - len(excluded))
        change = block_diag(np.vstack([excluded.T, on_known]), of_controls)
        dependence = self._task.dependence
        regressors = list(stage.endogenous.values())

        def variance(combination: Array) -> Array:
            # A lone regressor's fit is remembered for its other statistics and its coefficients.
            is_lone = len(regressors) == 1
            fit = self._regression(regressors[0] if is_lone else stage.columns @ combination)
            covariance = self._covariance(fit, small_sample, change)[:count, :count]
            if count == 1 or not dependence.clusters or not np.isfinite(covariance).all():
                return covariance
            # One instrument of several may cancel. The covariance is then singular in truth, which
            # rules out the robust F. Its trace stays, for the effective F.
            values, vectors = np.linalg.eigh(covariance)
            least = vectors[:, :1]
            instrument = self._whole @ (excluded @ least)
            if self.scores_cancel(stage, instrument, fit.expansion.residuals, dependence):
                singular = covariance - values[0] * least @ least.T
                return singular * covariance.trace() / (singular.trace() or 1.0)
            return covariance

        return FirstStageStatistics(excluded.T @ (self._whole.T @ stage.net), stage.net, variance)

    def coefficients(self, column: Array) -> tuple[Array, Array]:
        fit = self._regression(column)
        change = self._to_coefficients
        covariance = self._covariance(fit, self._task.options.small_sample, change)
        estimates = change @ np.append(fit.expansion.params, fit.expansion.controls)
        return estimates, covariance.diagonal() ** 0.5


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
