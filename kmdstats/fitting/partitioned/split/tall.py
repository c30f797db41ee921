"""An (n, m) array whose rows lie in blocks, held as a linear combination of computed columns.

Most of what an estimator does to its columns is linear, and only changes the coefficients here.
Inner products follow from those of the computed columns, which are remembered. So it takes a pass
over the rows only when something nonlinear has made new columns.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.linalg.blas import dgemm

from kmdstats._utils.arrays import Array
from kmdstats._utils.split import Split, summed
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.fitting.partitioned.split.nodes import Block, Node

#: Inner products lose the square of what the terms of a column cancel. A column that is shorter
#: than this share of its terms is therefore computed row by row first.
LEAST_UNCANCELLED = 0.01

#: What each NumPy function does with tall arrays; `calls` fills it.
CALLS: dict[Any, Callable[..., Any]] = {}


def _as_columns(function: Callable[..., Array], *arguments: Any) -> Array:
    values = np.asarray(function(*arguments), dtype=float)
    return values if values.ndim == 2 else values[:, None]


class Atom(Node):
    """``width`` columns that are computed row by row."""

    def __init__(
        self,
        rows: Any,
        function: Callable[..., Array],
        arguments: Any,
        width: int,
        is_costly: bool = False,
    ) -> None:
        super().__init__(rows, partial(_as_columns, function), arguments, is_costly)
        self.width = width

    def whole(self) -> Tall:
        return Tall(self.rows, {self: np.eye(self.width)}, self.width)


def _pair_products(pairs: list[tuple[int, int]], columns: list[Array]) -> tuple[Array, ...]:
    return tuple(columns[a].T @ columns[b] for a, b in pairs)


def _learn_products(atoms: list[Atom]) -> None:
    """Make sure that each of ``atoms`` knows its products with the others."""
    if all(second.token in first.known for first in atoms for second in atoms):
        return
    atoms = [*dict.fromkeys([*atoms, atoms[0].rows.ones])]  # a mean is often asked for next
    pairs = [
        (a, b)
        for a, first in enumerate(atoms)
        for b, second in enumerate(atoms[: a + 1])
        if second.token not in first.known
    ]
    for (a, b), products in zip(pairs, summed(partial(_pair_products, pairs), atoms)):
        atoms[a].known[atoms[b].token] = products
        atoms[b].known[atoms[a].token] = products.T


def _add_product(total: Array, columns: Array, weights: Array) -> None:
    """``total += columns @ weights`` for a contiguous ``total``, which BLAS does in place."""
    # Only the columns that take part are touched.
    sources, targets = (slice(j.min(), j.max() + 1) for j in weights.nonzero())
    columns = columns[:, sources]
    is_by_row = not columns.flags.f_contiguous
    stored = columns.T if is_by_row else columns
    add = partial(dgemm, 1.0, beta=1.0, overwrite_c=True)
    if total.flags.f_contiguous:
        add(stored, weights[sources, targets], c=total[:, targets], trans_a=is_by_row)
    else:
        add(weights[sources].T, stored, c=total.T, trans_b=not is_by_row)


class Tall(Split, NDArrayOperatorsMixin):
    """Σ atom × coefficients over the ``terms``, with ``width`` columns; or a vector of one.

    It answers to the part of NumPy's interface that the estimators use. An operation in place makes
    a new array, but assigning to columns changes this one.
    """

    def __init__(
        self,
        rows: Any,
        terms: dict[Atom, Array],
        width: int,
        is_vector: bool = False,
        dtype: Any = float,
    ) -> None:
        self.rows = rows
        self.terms = {atom: weights for atom, weights in terms.items() if weights.any()}
        self.width = width
        self.ndim = 1 if is_vector else 2
        self.dtype = np.dtype(dtype)

    def _columns_on(self, block: Block) -> Array:
        terms = dict(self.terms)
        identity = np.eye(self.width)
        first = next((atom for atom in terms if np.array_equal(terms[atom], identity)), None)
        if first is None:
            values = np.zeros((len(block.data), self.width), order="F")
        else:
            del terms[first]
            values = first.on(block).copy(order="K") if terms else first.on(block)
        for atom, weights in terms.items():
            _add_product(values, atom.on(block), weights)
        return values

    def on(self, block: Block) -> Array:
        values = self._columns_on(block)
        if self.dtype != float:
            values = np.rint(values).astype(self.dtype)
        return values[:, 0] if self.ndim == 1 else values

    def inputs(self) -> list[Atom]:
        return list(self.terms)

    # Shapes.

    def __len__(self) -> int:
        return self.rows.n

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), self.width)[: self.ndim]

    @property
    def size(self) -> int:
        return len(self) * self.width

    @property
    def T(self) -> Tall | Transposed:
        return self if self.ndim == 1 else Transposed(self)

    def as_vector(self, is_vector: bool = True) -> Tall:
        return Tall(self.rows, self.terms, self.width, is_vector, self.dtype)

    def astype(self, dtype: Any) -> Tall:
        """Only whole numbers can be made integers."""
        return Tall(self.rows, self.terms, self.width, self.ndim == 1, dtype)

    def as_atom(self) -> Tall:
        """The same columns, computed row by row before any sum is taken of them."""
        return Atom(self.rows, np.asarray, [self], self.width).whole()

    def copy(self, order: str = "K") -> Tall:
        return copy.copy(self)

    def __getitem__(self, index: Any) -> Any:
        """Some columns, as in ``[:, j]``; or as an array, the rows that a ranking has picked."""
        if not isinstance(index, tuple):
            return index.of(self)
        assert index[0] == slice(None)
        if index[1] is None:
            return self.as_vector(False)
        return (self @ np.eye(self.width)[:, index[1]]).astype(self.dtype)

    def __setitem__(self, index: tuple[slice, Any], values: Tall) -> None:
        places = np.eye(self.width)[index[1]].reshape(-1, self.width)
        self.terms = self.times(np.diag(1 - places.sum(axis=0))).plus(values.times(places)).terms

    # Linear algebra.

    def times(self, matrix: Array) -> Tall:
        """Times an (m, k) ``matrix``."""
        terms = {atom: weights @ matrix for atom, weights in self.terms.items()}
        return Tall(self.rows, terms, matrix.shape[1])

    def plus(self, *others: Tall) -> Tall:
        """The sum with arrays of the same width."""
        terms = dict(self.terms)
        for other in others:
            for atom, weights in other.terms.items():
                terms[atom] = terms.get(atom, 0.0) + weights
        return Tall(self.rows, terms, self.width)

    def mapped(self, key: Any, images: Callable[[list[Atom]], Sequence[Atom]]) -> Tall:
        """After the linear map of columns called ``key``, which gives the ``images`` of atoms."""
        if new := [atom for atom in self.terms if key not in atom.known]:
            for atom, image in zip(new, images(new)):
                atom.known[key] = image
        parts = (Tall(self.rows, {a.known[key]: w}, self.width) for a, w in self.terms.items())
        return Tall(self.rows, {}, self.width).plus(*parts)

    def _known_inner(self, other: Tall) -> Array:
        products = np.zeros((self.width, other.width))
        for first, left in self.terms.items():
            for second, right in other.terms.items():
                products += left.T @ first.known[second.token] @ right
        return products

    def _nearly_cancels(self) -> bool:
        lengths = np.zeros(self.width)
        for atom, weights in self.terms.items():
            lengths += np.sqrt(atom.known[atom.token].diagonal()) @ np.abs(weights)
        return bool((self._known_inner(self).diagonal() < (LEAST_UNCANCELLED * lengths) ** 2).any())

    def inner(self, other: Tall) -> Array:
        """A′B."""
        if self.terms and other.terms:
            _learn_products([*self.terms, *other.terms])
            for each in [self] if other is self else [self, other]:
                if each._nearly_cancels():
                    each.terms = each.as_atom().terms
            _learn_products([*self.terms, *other.terms])
        return self._known_inner(other)

    # Sums over rows.

    def sum(self, axis: int | None = None) -> Any:
        totals = self.rows.ones.whole().inner(self)[0]
        return totals if axis == 0 and self.ndim == 2 else totals.sum()

    def mean(self, axis: int | None = None) -> Any:
        return self.sum(axis) / (len(self) if axis == 0 else self.size)

    def max(self) -> float:
        return float(np.max(summed(ColumnSummary.of, self).high))

    def argsort(self) -> Any:
        return self.rows.ranking(self)

    # NumPy's functions.

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__":
            return NotImplemented
        return CALLS.get(ufunc, partial(CALLS[np.ufunc], ufunc))(*inputs)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        return CALLS[function](*arguments, **keywords) if function in CALLS else NotImplemented

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("The rows of a tall array are never in memory together.")

    def __bool__(self) -> bool:
        raise TypeError("A tall array is neither true nor false.")


class Transposed:
    """The transpose of a `Tall` matrix, as a sequence of its columns and for inner products."""

    def __init__(self, tall: Tall) -> None:
        self.T = tall

    def __iter__(self) -> Iterator[Tall]:
        return (self.T[:, j] for j in range(self.T.width))

    def __getitem__(self, columns: Any) -> Tall | Transposed:
        return self.T[:, columns].T

    def __matmul__(self, other: Any) -> Array:
        if not isinstance(other, Tall):  # an array in memory can only be one without columns
            return np.zeros((self.T.width, 0))
        products = self.T.inner(other)
        return products[:, 0] if other.ndim == 1 else products
