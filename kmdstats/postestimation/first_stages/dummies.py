"""First-stage regressions on many dummies, which are never made dense."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one, row_dots, side_by_side, spans
from kmdstats._utils.sparse_products import cluster_adder
from kmdstats._utils.split import is_split
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK, SOLVE_ROUNDING
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.dependence.base import Dependence, Independent
from kmdstats.estimation.dictionary import require_few_dummies
from kmdstats.estimation.many_dummies import ManyDummies
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.diagnostics.instruments import COLLINEAR_INSTRUMENTS, LOST_INSTRUMENTS
from kmdstats.fitting.stages import Stage
from kmdstats.fitting.task import Task
from kmdstats.formula.design import sparse_design
from kmdstats.gram.cholesky import pivoted_factor
from kmdstats.gram.features import Features
from kmdstats.gram.partialled import PartialledFeatures
from kmdstats.inference.covariances.sandwich import plain_influence, small_sample_factor
from kmdstats.inference.feature_sums import feature_covariance
from kmdstats.inference.identification.first_stage import (
    FirstStageStatistics,
    OneRegressorStatistics,
    Statistics,
)
from kmdstats.partialling.collinearity import NULL_SPACE_WEIGHT, orthonormalise
from kmdstats.postestimation.first_stages.regressions import DenseRegressions, Regressions

#: From this many dummies of one term, the instruments are held sparsely.
MANY_DUMMIES = 25
#: Variances from cross-products lose the square of the weights' range, and here keep four digits.
WIDEST_WEIGHTS = 3e4
#: Split rows hold the instruments as dense columns, and so at most this many.
MOST_SPLIT_INSTRUMENTS = 200
#: The step in the rows' weights by which a variance is found as a derivative. Its square is the
#: relative error.
IMAGINARY_STEP = 1e-8
#: Conjugate gradients that have not reached this precision in so many steps face a singular matrix.
WALD_PRECISION = 1e-8
WALD_ITERATIONS = 150
#: The clusters whose influence is found at once.
CLUSTER_BATCH = 256


class DummyRegressions(Regressions):
    """For one ``stage`` and its weighted sparse instruments D, with Z̃ = MD.

    The dummies that are ``kept`` are those that the others do not span.
    """

    kept: Array

    def __init__(self, task: Task, stage: Stage, dummies: sparse.csr_array) -> None:
        self.task = task
        self.stage = stage
        self._net = PartialledFeatures(Features.of_sparse(dummies), stage.transform.annihilator)

    @abstractmethod
    def _solve(self, sums: Array) -> Array:
        """(Z̃′Z̃)⁻¹ times ``sums``, with a row for each of the kept dummies."""

    @abstractmethod
    def _slope_variances(self, residuals: Array, dependence: Dependence) -> Array:
        """Those of the kept dummies' coefficients, without a small-sample factor."""

    def _sums(self, columns: Array) -> Array:
        """Z̃′V."""
        return self._net.project(columns)[self.kept]

    def _expand(self, slopes: Array) -> Array:
        """Z̃b."""
        coefficients = np.zeros((self._net.width, slopes.shape[1]))
        coefficients[self.kept] = slopes
        return self._net.expand(coefficients)

    def fitted(self, stage: Stage, columns: Array) -> Array:
        return self._expand(self._solve(self._sums(columns)))

    def _regressed(self, column: Array) -> tuple[Array, Array]:
        """The kept dummies' coefficients for a plain (n,) ``column``, and its (n, 1) residuals."""
        net = self.stage.transform(column[:, None])
        slopes = self._solve(self._sums(net))
        return slopes[:, 0], net - self._expand(slopes)

    def _terms(self, small_sample: bool) -> Iterator[tuple[float, Dependence]]:
        """The terms of the covariance, each with its sign times its small-sample factor."""
        task = self.task
        k = len(self.kept) + self.stage.transform.annihilator.n_columns + task.n_unnested
        for sign, part in task.dependence.signed_parts:
            factor = small_sample_factor(min(part.clusters, default=None), part.n, k)
            yield sign * (factor if small_sample else 1.0), part

    @cached_property
    def _other_weights(self) -> Array:
        """The (n, c) row weights of the exogenous regressors' and the controls' coefficients."""
        dataset = self.task.dataset
        others = side_by_side([*self.stage.exogenous.values(), dataset.evaluation.controls()])
        basis, triangle = orthonormalise(dataset.within(others))
        weights = basis @ np.linalg.inv(triangle).T
        return weights - self._expand(self._solve(self._net.base.project(weights)[self.kept]))

    def coefficients(self, column: Array) -> tuple[Array, Array]:
        slopes, residuals = self._regressed(column)
        others = self.task.dataset.within(column[:, None])[:, 0] @ self._other_weights
        place = len(self.stage.exogenous)
        variances = np.zeros(len(slopes) + len(others))
        for factor, part in self._terms(self.task.options.small_sample):
            of_others = part.covariance(self._other_weights * residuals).diagonal()
            variances += factor * np.insert(
                of_others, place, self._slope_variances(residuals, part)
            )
        # Two-way clusters can give a negative variance, and then there is no standard error.
        is_negative = variances < -SOLVE_ROUNDING * variances.max()
        return np.insert(others, place, slopes), np.where(
            is_negative, np.nan, abs(variances) ** 0.5
        )


def _first_independent(products: Array) -> Array:
    """The columns that no earlier ones span, from their scaled cross-``products``.

    Pivoting finds the dependencies reliably, but would drop any of the columns in one.
    """
    factor, pivots = pivoted_factor(products, CROSS_PRODUCT_RANK)
    others = np.setdiff1d(np.arange(len(products)), pivots)
    null = np.zeros((len(products), len(others)))
    null[others] = np.eye(len(others))
    if len(pivots) and len(others):
        null[pivots] = -solve_triangular(factor[pivots].T, factor[others].T)
    is_kept = np.ones(len(products), dtype=bool)
    for _ in others:
        last = np.flatnonzero(np.abs(null).max(axis=1) > NULL_SPACE_WEIGHT)[-1]
        is_kept[last] = False
        strongest = null[:, np.abs(null[last]).argmax()]
        null -= np.outer(strongest / strongest[last], null[last])
    return np.flatnonzero(is_kept)


class HundredsOfDummies(DummyRegressions):
    """Through their dense cross-products. With R′Z̃′Z̃R = I, the orthonormal instruments are Z̃R."""

    def __init__(self, task: Task, stage: Stage, dummies: sparse.csr_array) -> None:
        super().__init__(task, stage, dummies)
        scale = 1 / np.sqrt(nonzero_or_one(np.ravel(dummies.power(2).sum(axis=0))))[:, None]
        products = scale * self._net.moments(np.ones(self._net.n)) * scale.T
        self.kept = _first_independent(products)
        factor = np.linalg.cholesky(products[np.ix_(self.kept, self.kept)])
        inverse = np.eye(len(factor))
        if len(factor):  # SciPy's older releases refuse an empty matrix
            inverse = solve_triangular(factor, inverse, lower=True)
        self._root = scale[self.kept] * inverse.T

    def _solve(self, sums: Array) -> Array:
        return self._root @ (self._root.T @ sums)

    def _variance(self, residuals: Array, dependence: Dependence) -> Array:
        meat = feature_covariance(self._net, residuals, dependence)
        return self._root.T @ meat[np.ix_(self.kept, self.kept)] @ self._root

    def _slope_variances(self, residuals: Array, dependence: Dependence) -> Array:
        return row_dots(self._root @ self._variance(residuals, dependence), self._root)

    def statistics(self, stage: Stage, small_sample: bool) -> Statistics:
        def variance(combination: Array) -> Array:
            residuals = self._regressed(stage.columns @ combination)[1]
            terms = self._terms(small_sample)
            return reduce(np.add, (factor * self._variance(residuals, p) for factor, p in terms))

        return FirstStageStatistics(self._root.T @ self._sums(stage.net), stage.net, variance)


class ThousandsOfDummies(DummyRegressions):
    """Through a sparse factorisation, for one endogenous regressor."""

    def __init__(
        self, task: Task, stage: Stage, dummies: sparse.csr_array, many: ManyDummies
    ) -> None:
        super().__init__(task, stage, dummies)
        self._many, is_kept = many.independent()
        self.kept = np.flatnonzero(is_kept)
        self._fit = self._many.penalised(0.0)

    def _solve(self, sums: Array) -> Array:
        return self._fit.solve(sums)

    def _slope_variances(self, residuals: Array, dependence: Dependence) -> Array:
        """The diagonal of A⁻¹BA⁻¹, for the cross-products A and the covariance B of the scores.

        For independent rows that is minus the derivative in t of A⁻¹ under the weights 1 + te².
        A step along the imaginary axis gives it without the cancellation of a difference.
        """
        if dependence.is_independent:
            squares = residuals[:, 0] ** 2
            step = IMAGINARY_STEP / (squares.max() or 1.0)
            moved = self._many.weighted(1 + 1j * step * squares).penalised(0.0)
            return -moved.inverse_diagonal().imag / step
        codes = dependence.groupings[0]
        if codes.max() + 1 == len(codes):  # as the intersection of two clusterings often is
            return self._slope_variances(residuals, Independent(len(codes)))
        sums = sparse.csr_array(cluster_adder(codes, residuals) @ self._many.columns)
        variances = np.zeros(len(self.kept))
        for batch in spans(sums.shape[0], CLUSTER_BATCH):
            moves = self._fit.solve(sums[batch].toarray().T)[: len(self.kept)]
            variances += row_dots(moves, moves)
        return variances

    def _wald(self, terms: list[tuple[float, Dependence]]) -> float:
        """s′B⁻¹s by conjugate gradients; NaN where B is singular, as a random s shows."""
        residuals = self._regressed(self.stage.columns[:, 0])[1]
        squares = residuals[:, 0] ** 2
        count = len(self.kept)
        if min(self.task.dependence.clusters, default=len(squares)) <= count or not squares.any():
            return np.nan

        def times_covariance(slopes: Array) -> Array:
            scores = residuals * self._expand(slopes.reshape(-1, 1))
            nearby = reduce(np.add, (factor * p.neighbourhood_sums(scores) for factor, p in terms))
            return self._sums(residuals * nearby)

        # The cross-products under the weights e² are close to B, however unequal those are.
        near = self._many.weighted(squares + SOLVE_ROUNDING * squares.max()).penalised(0.0)
        covariance = LinearOperator((count, count), times_covariance, dtype=float)
        inverse = LinearOperator(
            (count, count), lambda s: near.solve(s.reshape(-1, 1)), dtype=float
        )
        noise = np.random.default_rng(0).standard_normal(residuals.shape)
        for target in (self._sums(noise)[:, 0], self._sums(self.stage.net)[:, 0]):
            with np.errstate(all="ignore"):
                solution, failed = cg(
                    covariance, target, rtol=WALD_PRECISION, maxiter=WALD_ITERATIONS, M=inverse
                )
            length = np.sum(self._expand(solution[:, None]) ** 2)
            if failed or not target @ solution > SOLVE_ROUNDING * squares.max() * length:
                return np.nan
        return float(target @ solution)

    def statistics(self, stage: Stage, small_sample: bool) -> Statistics:
        terms = list(self._terms(small_sample))
        fitted = self.fitted(stage, stage.net)

        def trace() -> float:
            residuals = stage.net - fitted
            return sum(
                factor * part.variances(residuals, dependence)[0]
                for part in self._fit.hat()
                for factor, dependence in terms
            )

        explained, total = (column_dots(each, each)[0] for each in (fitted, stage.net))
        return OneRegressorStatistics(explained, total, self._wald(terms), trace, len(self.kept))


def _weights_range(dataset: Dataset) -> float:
    """The largest mean weight of a level of any instrument, over the smallest."""
    weights = dataset.transform.weights
    labels = dataset.linear_terms.labels
    means = [np.bincount(cells.codes, weights) / np.bincount(cells.codes) for cells in labels]
    return max((each.max() / each.min() for each in means), default=1.0)


def _sparse_regressions(task: Task, stages: list[Stage]) -> DummyRegressions | None:
    """For many dummies, if one set of instruments serves and the scores are plain sums."""
    dataset = task.dataset
    specification = dataset.specification
    sizes = specification.instrument_widths
    if is_split(dataset.space.values):
        if sum(sizes) > MOST_SPLIT_INSTRUMENTS:
            raise UnsupportedError(
                f"first_stage with over {MOST_SPLIT_INSTRUMENTS} instruments is not supported on a "
                "Dask DataFrame. The strength of a 2SLS fit is its effective F."
            )
        return None
    kind = task.options.covariance
    has_plain_sums = kind.influence is plain_influence and kind.pooled_meat is None
    is_served = has_plain_sums and not task.dependence.is_tuned_by_data and len(stages) == 1
    if (
        max(sizes, default=0) < MANY_DUMMIES
        or not is_served
        or _weights_range(dataset) > WIDEST_WEIGHTS
    ):
        return None
    require_few_dummies(sum(sizes))
    (stage,) = stages
    terms = specification.instrument_terms("Intercept" in stage.exogenous)
    names, dummies = sparse_design(
        terms, specification.factors, dataset.evaluation.values, len(dataset.sample)
    )
    if (roots := dataset.transform.root_weights) is not None:
        dummies = sparse.csr_array(dummies.multiply(roots[:, None]))
    regressions: DummyRegressions
    is_grouped = all(part.one_way is not None for _, part in task.dependence.signed_parts)
    is_factored = is_grouped and len(stage.endogenous) == 1
    if is_factored and (many := ManyDummies.of(dummies, stage.transform.annihilator)):
        regressions = ThousandsOfDummies(task, stage, dummies, many)
    else:
        regressions = HundredsOfDummies(task, stage, dummies)
    regressions.names = [*stage.exogenous, *(names[j] for j in regressions.kept)]
    return regressions


def regressions_of(task: Task, stages: list[Stage]) -> Regressions:
    """Sparse ones where they keep every instrument; dense columns keep twice the digits."""
    terms = task.dataset.distinct_terms

    def loses_instruments(regressions: Regressions) -> bool:
        return terms.are_missed(stages[0].transform, partial(regressions.fitted, stages[0]))

    with suppress(np.linalg.LinAlgError):  # rounding can make the cross-products indefinite
        found = _sparse_regressions(task, stages)
        if found is not None and not loses_instruments(found):
            return found
    dense = DenseRegressions(task, stages)
    if terms.labels and loses_instruments(dense):
        COLLINEAR_INSTRUMENTS.warn(LOST_INSTRUMENTS)
    return dense
