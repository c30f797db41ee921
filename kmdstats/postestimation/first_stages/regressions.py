"""Least squares on the linear instruments, held as dense columns or as sparse dummies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK
from kmdstats.estimation.dependence.base import Meat
from kmdstats.estimation.dictionary import require_few_dummies
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import independent_span, least_squares
from kmdstats.fitting.diagnostics.precision import NEGATIVE_VARIANCE, repaired
from kmdstats.fitting.stages import Stage
from kmdstats.fitting.task import Task
from kmdstats.formula.design import Design, build_design, require_room, term_width
from kmdstats.gram.cholesky import pivoted_factor
from kmdstats.gram.features import Features
from kmdstats.gram.partialled import PartialledFeatures
from kmdstats.inference.covariances.sandwich import plain_influence, total_meat
from kmdstats.inference.feature_sums import feature_covariance
from kmdstats.partialling.collinearity import Rounding, orthonormalise, redundant_columns

#: From this many dummies of one term, the instruments are held sparsely.
MANY_DUMMIES = 25


class Regressions(ABC):
    """Of any column on the instruments and controls. Q is a stage's orthonormal excluded ones."""

    #: The instruments' names, with the exogenous regressors first.
    names: list[str]
    #: The instruments by name, if they are dense.
    columns: dict[str, Array]

    @abstractmethod
    def coordinates(self, stage: Stage, columns: Array) -> Array:
        """Q′V, for (n, m) ``columns`` V that the stage has partialled."""

    @abstractmethod
    def fitted(self, stage: Stage, columns: Array) -> Array:
        """QQ′V."""

    @abstractmethod
    def variance(self, stage: Stage, column: Array, small_sample: bool) -> Array:
        """The covariance of Q′v, for a plain (n,) ``column`` v."""

    @abstractmethod
    def coefficients(self, column: Array) -> tuple[Array, Array]:
        """Those of the `names` and then the controls, and their standard errors."""


class DenseRegressions(Regressions):
    """Each regression is a fit of its own, so that every covariance type serves."""

    def __init__(self, task: Task, stages: list[Stage]) -> None:
        self._task = task
        self._excluded: dict[int, Array] = {}
        dataset = task.dataset
        specification = dataset.specification
        n = len(dataset.sample)
        candidates = {name: column for stage in stages for name, column in stage.exogenous.items()}
        terms = specification.instrument_terms("Intercept" in candidates)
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
        self.columns = {
            name: z for (name, z), gone in zip(candidates.items(), redundant) if not gone
        }
        self.names = list(self.columns)
        self._matrix = columns[:, ~redundant]

    def _basis(self, stage: Stage) -> Array:
        if id(stage) not in self._excluded:
            self._excluded[id(stage)] = independent_span(self._matrix, stage.transform)
        return self._excluded[id(stage)]

    def coordinates(self, stage: Stage, columns: Array) -> Array:
        return self._basis(stage).T @ columns

    def fitted(self, stage: Stage, columns: Array) -> Array:
        return self._basis(stage) @ self.coordinates(stage, columns)

    def _covariance(self, fit: KernelEstimate, small_sample: bool) -> Array:
        task = self._task
        if small_sample != task.options.small_sample:
            task = replace(task, options=replace(task.options, small_sample=small_sample))
        matrix, is_repaired = task.covariance(fit)
        if is_repaired:
            NEGATIVE_VARIANCE.warn(repaired(task.dependence))
        return matrix

    def variance(self, stage: Stage, column: Array, small_sample: bool) -> Array:
        excluded = self._basis(stage)
        regressors = stage.transform.unweigh(side_by_side([excluded, stage.known]))
        fit = least_squares(column, regressors, self._task.dataset.transform)
        count = excluded.shape[1]
        return self._covariance(fit, small_sample)[:count, :count]

    def coefficients(self, column: Array) -> tuple[Array, Array]:
        fit = least_squares(column, self._matrix, self._task.dataset.transform)
        covariance = self._covariance(fit, self._task.options.small_sample)
        return np.append(fit.expansion.params, fit.expansion.controls), covariance.diagonal() ** 0.5


@dataclass
class SparseRegressions(Regressions):
    """For one ``stage``, through the cross-products of the dummies D of a ``design``.

    With Z̃ = MD and R′Z̃′Z̃R = I, Q is Z̃R. Dummies that the others span are left out.
    """

    task: Task
    stage: Stage
    design: Design

    def __post_init__(self) -> None:
        dataset = self.task.dataset
        dummies = self.design.sparse_matrix(dataset.evaluation.values, len(dataset.sample))
        if (roots := dataset.transform.root_weights) is not None:
            dummies = dummies.multiply(roots[:, None])
        self._dummies = Features.of_sparse(dummies)
        self._net = PartialledFeatures(self._dummies, self.stage.transform.annihilator)
        scale = 1 / np.sqrt(nonzero_or_one(np.ravel(dummies.power(2).sum(axis=0))))[:, None]
        products = scale * self._net.moments(np.ones(self._net.n)) * scale.T
        factor, pivots = pivoted_factor(products, CROSS_PRODUCT_RANK)
        self._kept = np.sort(pivots)
        self._root = np.zeros_like(factor)
        inverse = solve_triangular(factor[pivots], np.eye(len(pivots)), lower=True)
        self._root[pivots] = scale[pivots] * inverse.T
        self.names = [*self.stage.exogenous, *(self.design.names[j] for j in self._kept)]
        self.columns = {}

    def coordinates(self, stage: Stage, columns: Array) -> Array:
        return self._root.T @ self._dummies.project(columns)

    def fitted(self, stage: Stage, columns: Array) -> Array:
        return self._net.expand(self._root @ self.coordinates(stage, columns))

    def _residuals(self, column: Array) -> Array:
        net = self.stage.transform(column[:, None])
        return net - self.fitted(self.stage, net)

    def _corrected(self, meat: Array, small_sample: bool) -> Array:
        task = self.task
        k = len(self._kept) + self.stage.transform.annihilator.basis.shape[1] + task.n_unnested
        meats = [Meat(meat, min(task.dependence.clusters, default=None))]
        return total_meat(meats, task.dependence.n, k if small_sample else None)

    def variance(self, stage: Stage, column: Array, small_sample: bool) -> Array:
        meat = feature_covariance(self._net, self._residuals(column), self.task.dependence)
        return self._corrected(self._root.T @ meat @ self._root, small_sample)

    @cached_property
    def _other_weights(self) -> Array:
        """The (n, c) row weights of the exogenous regressors' and the controls' coefficients."""
        dataset = self.task.dataset
        others = side_by_side([*self.stage.exogenous.values(), dataset.evaluation.controls()])
        basis, triangle = orthonormalise(dataset.within(others))
        weights = basis @ np.linalg.inv(triangle).T
        return weights - self._net.expand(self._root @ self.coordinates(self.stage, weights))

    def coefficients(self, column: Array) -> tuple[Array, Array]:
        small_sample = self.task.options.small_sample
        root = self._root[self._kept]
        slopes = root @ self.coordinates(self.stage, self.stage.transform(column[:, None]))[:, 0]
        variances = np.sum((root @ self.variance(self.stage, column, small_sample)) * root, axis=1)
        others = self.task.dataset.within(column[:, None])[:, 0] @ self._other_weights
        meat = self.task.dependence.covariance(self._other_weights * self._residuals(column))
        other_variances = self._corrected(meat, small_sample).diagonal()
        place = len(self.stage.exogenous)
        errors = np.sqrt(np.abs(np.insert(other_variances, place, variances)))
        return np.insert(others, place, slopes), errors


def regressions_of(task: Task, stages: list[Stage]) -> Regressions:
    """Sparse for many dummies, if one set of instruments serves and the scores are plain sums."""
    specification = task.dataset.specification
    sizes = [term_width(term, specification.factors) for term in specification.conditioning]
    kind = task.options.covariance
    has_plain_sums = kind.influence is plain_influence and kind.pooled_meat is None
    is_served = has_plain_sums and task.dependence.one_way is not None and len(stages) == 1
    if max(sizes, default=0) < MANY_DUMMIES or not is_served:
        return DenseRegressions(task, stages)
    require_few_dummies(sum(sizes))
    terms = specification.instrument_terms("Intercept" in stages[0].exogenous)
    return SparseRegressions(task, stages[0], build_design(terms, specification.factors, {}))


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
