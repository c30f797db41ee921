"""2SLS and OLS minimise ρ′Kρ too, with a projection for K."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, combined, nonzero_or_one, row_dots, spans
from kmdstats._utils.split import rows_at_once
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK, PARTIALLED_OUT, SOLVE_ROUNDING
from kmdstats.estimation.dictionary import Dictionary
from kmdstats.estimation.hat import HatPart
from kmdstats.estimation.kernel_estimate import KernelEstimate, estimate_at
from kmdstats.estimation.linear_terms import LinearTerms
from kmdstats.estimation.many_dummies import DummyRidge, ManyDummies
from kmdstats.estimation.problem import KernelProblem
from kmdstats.gram.base import Gram
from kmdstats.gram.cholesky import pivoted_factor
from kmdstats.gram.features import Features
from kmdstats.partialling.collinearity import orthonormalise, vanished
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.model import ResidualModel

#: A batch of dense columns holds at most this many numbers (128 MB).
BATCH_ENTRIES = 16_000_000


class Identity(Gram):
    """K = I: least squares."""

    is_projection = True

    def __init__(self, n: int) -> None:
        self.n = n

    def apply(self, columns: Array) -> Array:
        return columns

    def diagonal(self) -> Array:
        return np.ones(self.n)

    def features(self) -> Features:
        raise TypeError("The identity has a feature for each row.")


def least_squares(outcome: Array, instruments: Array, transform: Transform) -> KernelEstimate:
    """The regression of a plain (n,) ``outcome`` on plain (n, L) ``instruments``."""
    names = [f"instrument {j + 1}" for j in range(instruments.shape[1])]
    model = ResidualModel.linear(outcome, instruments, names)
    return estimate_at(KernelProblem(model, transform, np.ones(1), Identity(len(outcome))))


def independent_span(columns: Array, transform: Transform) -> Array:
    """An orthonormal basis of the transformed ``columns``, any of which may be redundant."""
    transformed = transform(columns)
    is_gone = vanished(columns, transform.unweigh(transformed), centred=True)
    return _span(transformed, is_gone, transform, may_overwrite=transformed is not columns)


def span_in_place(columns: Array, transform: Transform) -> Array:
    """`independent_span` of ``columns`` that lie near zero, which it may overwrite."""
    lengths = column_norms(columns)
    transformed = transform.in_place(columns)
    is_gone = column_norms(transform.unweigh(transformed)) <= PARTIALLED_OUT * lengths
    return _span(transformed, is_gone, transform, may_overwrite=True)


def _span(transformed: Array, is_gone: Array, transform: Transform, may_overwrite: bool) -> Array:
    varying = transformed[:, ~is_gone] if is_gone.any() else transformed
    basis, triangle = orthonormalise(varying, may_overwrite)
    if not triangle.size:
        return basis
    left, values, _ = np.linalg.svd(triangle / nonzero_or_one(column_norms(triangle)), False)
    is_kept = values > (PARTIALLED_OUT if transform.partials else SOLVE_ROUNDING)
    return basis if is_kept.all() else combined(basis, left[:, is_kept])


class Projection(Gram):
    """K = Z̃(Z̃′Z̃)⁻Z̃′ for the transformed instruments Z̃.

    Let B be an orthonormal basis of the numeric instruments, D the sparse dummies, and M the
    annihilator of B, the controls and the effects. By the Frisch–Waugh–Lovell theorem, K = BB′ +
    MDRR′D′M with RR′ = (D′MD)⁻, so the dummies are never made dense. Thousands of them have
    no R either, but a sparse factorisation.
    """

    is_projection = True

    def __init__(self, terms: LinearTerms, transform: Transform) -> None:
        self.n = len(terms.numbers)
        given = transform
        if terms.slopes:  # these may be centred within cells whose dummies are regressors
            given = transform.including(independent_span(terms.other_numbers, transform))
        terms = terms.well_conditioned(given)
        self._basis = independent_span(terms.numbers, transform)
        if terms.labels and transform.partials:
            # A column far from zero leaves the basis some 1e-8 short of orthogonal to the controls,
            # which the dummies' cross-products would take for one more instrument.
            self._basis = independent_span(transform.unweigh(self._basis), transform)
        self._annihilator = transform.annihilator.including(self._basis)
        self._dummies = Dictionary(terms.widest_first, terms.numbers[:, :0], transform.root_weights)
        self._many: DummyRidge | None = None
        self._is_kept = np.zeros(0, dtype=bool)
        if many := ManyDummies.of(self._dummies.first_dummies, self._annihilator):
            many, self._is_kept = many.independent()
            self._many = many.penalised(0.0)
        self._root = self._other_root(len(self._is_kept)) if terms.labels else np.empty((0, 0))
        self.rank = self._basis.shape[1] + int(self._is_kept.sum()) + self._root.shape[1]

    def _other_root(self, skipped: int) -> Array:
        """R for the dummies after the first ``skipped``, which are many, net of those."""
        products, squares = self._dummies.products(self._annihilator, skipped)
        shares = self._on_many(products)
        inner = products[skipped:] - products.T @ shares if skipped else products
        if not len(squares):
            return products
        scale = 1 / np.sqrt(nonzero_or_one(squares))[:, None]
        factor, pivots = pivoted_factor(scale * inner * scale.T, CROSS_PRODUCT_RANK)
        root = np.zeros_like(factor)
        root[pivots] = scale[pivots] * np.linalg.inv(factor[pivots]).T
        return np.vstack([-shares[:skipped] @ root, root])

    def _on_many(self, sums: Array) -> Array:
        """The coefficients on the many dummies alone, with zeros for others, from D′MV."""
        coefficients = np.zeros(sums.shape)
        if self._many is not None:
            kept = np.flatnonzero(self._is_kept)
            coefficients[kept] = self._many.solve(sums[kept])
        return coefficients

    def _columns(self, coefficients: Array) -> Array:
        return self._dummies.partialled(coefficients, self._annihilator)

    def apply(self, columns: Array) -> Array:
        fitted = self._basis @ (self._basis.T @ columns)
        if self.rank == self._basis.shape[1]:
            return fitted
        sums = self._dummies.project(self._annihilator(columns))
        return fitted + self._columns(self._on_many(sums) + self._root @ (self._root.T @ sums))

    def _batches_of(self, root: Array) -> Iterator[Array]:
        for batch in spans(root.shape[1], BATCH_ENTRIES // rows_at_once(self._basis)):
            yield self._columns(root[:, batch])

    def hat(self) -> Iterator[HatPart]:
        """K in parts, of which those of many dummies are sparse."""
        yield HatPart(self._basis)
        yield from map(HatPart, self._batches_of(self._root))
        if self._many is not None:
            yield from self._many.hat()

    def batches(self) -> Iterator[Array]:
        """An orthonormal basis of Z̃, some dense columns at a time."""
        yield self._basis
        yield from self._batches_of(self._root)
        if self._many is not None:
            kept = np.flatnonzero(self._is_kept)
            root = np.zeros((len(self._root), len(kept)))
            root[kept] = np.linalg.cholesky(self._many.solve(np.eye(len(kept))))
            yield from self._batches_of(root)

    def mean_diagonal(self) -> float:
        return self.rank / self.n

    def diagonal(self) -> Array:
        return np.sum([part.diagonal() for part in self.hat()], axis=0)

    def features(self) -> Features:
        batches = [batch for batch in self.batches() if batch.shape[1]]
        return Features.of(
            batches[0] if len(batches) == 1 else np.hstack([self._basis[:, :0], *batches])
        )


class WeightedMoments(Gram):
    """K = QRR′Q′, for the orthonormal instruments Q of a ``projection`` and a ``root`` R."""

    def __init__(self, projection: Projection, root: Array) -> None:
        self.n = projection.n
        self._factor = np.hstack(list(projection.batches())) @ root

    def apply(self, columns: Array) -> Array:
        return self._factor @ (self._factor.T @ columns)

    def diagonal(self) -> Array:
        return row_dots(self._factor, self._factor)

    def features(self) -> Features:
        return Features.of(self._factor)
