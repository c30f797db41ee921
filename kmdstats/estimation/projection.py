"""2SLS and OLS minimise ρ′Kρ too, with a projection for K."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, row_dots, spans
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK, PARTIALLED_OUT, SOLVE_ROUNDING
from kmdstats.estimation.dictionary import Dictionary, LinearTerms
from kmdstats.estimation.kernel_estimate import KernelEstimate, estimate_at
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
    kept = transformed[:, ~vanished(columns, transform.unweigh(transformed), centred=True)]
    basis, triangle = orthonormalise(kept / nonzero_or_one(column_norms(kept)))
    if not triangle.size:
        return basis
    left, values, _ = np.linalg.svd(triangle, full_matrices=False)
    tolerance = PARTIALLED_OUT if transform.partials else SOLVE_ROUNDING
    return basis @ left[:, values > tolerance]


class Projection(Gram):
    """K = Z̃(Z̃′Z̃)⁻Z̃′ for the transformed instruments Z̃.

    Let B be an orthonormal basis of the numeric instruments, D the sparse dummies, and M the
    annihilator of B, the controls and the effects. By the Frisch–Waugh–Lovell theorem, K = BB′ +
    MDRR′D′M with RR′ = (D′MD)⁻, so the dummies are never made dense.
    """

    is_projection = True

    def __init__(self, terms: LinearTerms, transform: Transform) -> None:
        self.n = len(terms.numbers)
        self._basis = independent_span(terms.numbers, transform)
        self._annihilator = transform.annihilator.including(self._basis)
        self._root = np.empty((0, 0))
        no_columns = terms.numbers[:, :0]
        self._dummies = Dictionary(
            terms.labels, no_columns.__getitem__, transform.root_weights, self.n
        )
        if terms.labels:
            products, squares = self._dummies.products(self._annihilator)
            scale = 1 / np.sqrt(nonzero_or_one(squares))[:, None]
            factor, pivots = pivoted_factor(scale * products * scale.T, CROSS_PRODUCT_RANK)
            self._root = np.zeros_like(factor)
            self._root[pivots] = scale[pivots] * np.linalg.inv(factor[pivots]).T
        self.rank = self._basis.shape[1] + self._root.shape[1]

    def apply(self, columns: Array) -> Array:
        fitted = self._basis @ (self._basis.T @ columns)
        if not self._root.size:
            return fitted
        coordinates = self._root.T @ self._dummies.project(self._annihilator(columns))
        return fitted + self._annihilator(self._dummies.expand(self._root @ coordinates))

    def batches(self) -> Iterator[Array]:
        """An orthonormal basis of Z̃, some columns at a time."""
        yield self._basis
        for batch in spans(self._root.shape[1], BATCH_ENTRIES // self.n):
            yield self._annihilator(self._dummies.expand(self._root[:, batch]))

    def mean_diagonal(self) -> float:
        return self.rank / self.n

    def diagonal(self) -> Array:
        return np.sum([row_dots(batch, batch) for batch in self.batches()], axis=0)

    def features(self) -> Features:
        return Features.of(np.hstack(list(self.batches())))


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
