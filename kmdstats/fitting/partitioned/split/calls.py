"""The NumPy functions that the estimators apply to columns, for `Tall` ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array, renumbered, row_dots
from kmdstats._utils.split import summed
from kmdstats.fitting.partitioned.split.tall import CALLS, Atom, Tall
from kmdstats.partialling.collinearity import inverse_of_triangle, orthonormalise


def _first_tall(inputs: Sequence[Any]) -> Tall:
    return next(each for each in inputs if isinstance(each, Tall))


def _example(function: Callable[..., Array], inputs: Sequence[Any]) -> Array:
    """What ``function`` gives for no rows, which shows the shape and the type of its result."""

    def without_rows(each: Any) -> Any:
        if isinstance(each, Tall):
            return np.empty((0, *each.shape[1:]), each.dtype)
        return each[:0] if np.ndim(each) == 2 and not each.shape[1] else each

    return function(*map(without_rows, inputs))


def _like(example: Array, columns: Tall) -> Tall:
    return columns.as_vector(example.ndim == 1).astype(example.dtype)


def _width(example: Array) -> int:
    return example.shape[1] if example.ndim == 2 else 1


def _filled(value: Any, like: Tall, dtype: Any = None, shape: Any = None) -> Tall:
    """The same ``value``, a number or a row, in every row."""
    columns = (shape or like.shape)[1:]
    row = np.broadcast_to(np.asarray(value, dtype=float), (1, *(columns or (1,))))
    return like.rows.ones.whole().times(row).as_vector(not columns)


def _elementwise(function: Callable[..., Array], *inputs: Any) -> Tall:
    example = _example(function, inputs)
    rows = _first_tall(inputs).rows
    width = _width(example)
    return _like(
        example, Atom(rows, function, inputs, width).whole() if width else Tall(rows, {}, 0)
    )


def _add(sign: int, *inputs: Any) -> Tall:
    example = _example(np.add, inputs)
    width = _width(example)
    like = _first_tall(inputs)
    if not width:
        return Tall(like.rows, {}, 0)
    first, second = (
        each if isinstance(each, Tall) else _filled(each, like, shape=(0, width)) for each in inputs
    )

    def widened(columns: Tall, factor: int) -> Tall:
        return columns.times(
            factor * np.broadcast_to(np.eye(columns.width), (columns.width, width))
        )

    return _like(example, widened(first, 1).plus(widened(second, sign)))


def _scaled(example: Array, columns: Tall, factors: Any) -> Tall:
    """Times a number, or a number for each column."""
    shape = (columns.width, _width(example))
    return _like(example, columns.times(np.broadcast_to(np.eye(columns.width), shape) * factors))


def _multiply(first: Any, second: Any) -> Tall:
    columns, factors = (first, second) if isinstance(first, Tall) else (second, first)
    example = _example(np.multiply, (first, second))
    if isinstance(factors, Tall) or not _width(example):
        return _elementwise(np.multiply, first, second)
    return _scaled(example, columns, factors)


def _divide(first: Any, second: Any) -> Tall:
    if isinstance(second, Tall):
        return _elementwise(np.divide, first, second)
    return _multiply(first, 1 / np.asarray(second))


def _matmul(first: Any, second: Any) -> Any:
    if not isinstance(first, Tall):  # the transpose of an array without columns
        return np.zeros((0, *second.shape[1:]))
    if first.ndim == 1:
        return (first[:, None].T @ second)[0]
    return first.times(second[:, None]).as_vector() if second.ndim == 1 else first.times(second)


def _joined(parts: Sequence[Any]) -> Tall:
    """Side by side. Any array in memory among the ``parts`` has no columns."""
    rows = _first_tall(parts).rows
    assert not any(part.size for part in parts if not isinstance(part, Tall))
    talls = [part for part in parts if isinstance(part, Tall)]
    ends = np.cumsum([part.width for part in talls])
    width = int(ends[-1])
    places = np.split(np.eye(width), ends[:-1])
    return Tall(rows, {}, width).plus(*map(Tall.times, talls, places))


def _split(columns: Tall, sections: Any, axis: int = 1) -> list[Tall]:
    assert axis == 1
    return [columns @ part for part in np.split(np.eye(columns.width), sections, axis=1)]


def _einsum(subscripts: str, left: Tall, right: Tall) -> Any:
    """`column_dots` and `row_dots`."""
    if subscripts == "ij,ij->j":
        return left.inner(right).diagonal().copy()
    assert subscripts == "ij,ij->i"
    return Atom(left.rows, row_dots, (left, right), 1, is_costly=True).whole().as_vector()


def _norm(columns: Tall) -> float:
    return float(np.sqrt(columns.inner(columns).trace()))


def _factorised(columns: Tall) -> tuple[Tall, Array]:
    """R from the stacked triangles of the blocks, and Q = XR⁺, whose rank is that of X."""
    triangles = summed(lambda values: [orthonormalise(values)[1]], columns)
    triangle = np.linalg.qr(np.vstack([*triangles, np.zeros((columns.width,) * 2)]))[1]
    return (columns @ inverse_of_triangle(triangle)).as_atom(), triangle


def _qr(columns: Tall) -> tuple[Tall, Array]:
    """For nearly collinear columns. A second round restores the orthogonality that one loses."""
    rough, first = _factorised(columns)
    basis, second = _factorised(rough)
    return basis, second @ first


class _Keys:
    """Sorted distinct keys, which add up to their union."""

    def __init__(self, keys: Array) -> None:
        self.values = renumbered(keys)[0]

    def __add__(self, other: _Keys) -> _Keys:
        return _Keys(np.concatenate([self.values, other.values]))


def _places(distinct: Array, keys: Array) -> Array:
    occurring, codes = renumbered(keys)
    return np.searchsorted(distinct, occurring)[codes]


def _unique(keys: Tall, return_inverse: bool) -> tuple[Array, Tall]:
    distinct = summed(_Keys, keys).values
    places = Atom(keys.rows, _places, (distinct, keys), 1, is_costly=True)
    return distinct, places.whole().as_vector().astype(int)


def _array_equal(first: Tall, second: Tall) -> bool:
    return not summed(np.count_nonzero, first != second)


CALLS.update(
    {
        np.ufunc: _elementwise,
        np.add: partial(_add, 1),
        np.subtract: partial(_add, -1),
        np.negative: partial(_multiply, -1),
        np.multiply: _multiply,
        np.divide: _divide,
        np.matmul: _matmul,
        np.where: partial(_elementwise, np.where),
        np.ones_like: partial(_filled, 1.0),
        np.zeros_like: partial(_filled, 0.0),
        np.hstack: _joined,
        np.column_stack: _joined,
        np.split: _split,
        np.hsplit: _split,
        np.einsum: _einsum,
        np.linalg.norm: _norm,
        np.linalg.qr: _qr,
        np.unique: _unique,
        np.array_equal: _array_equal,
    }
)
