"""M = I − P, the projection off dense columns and fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, combined, row_dots, side_by_side
from kmdstats._utils.parallel import sum_over_rows
from kmdstats._utils.sparse_products import block_product, order_for_products, rows_of
from kmdstats._utils.split import is_split
from kmdstats.partialling.effects import FixedEffects

#: BLAS copies a tall matrix before it multiplies it by several columns. For these few that takes
#: longer than a product for each.
SEPARATE_COLUMNS = (2, 3)


def _coordinates(basis: Array, columns: Array) -> Array:
    """U′V."""
    if not isinstance(columns, np.ndarray) or columns.shape[1] not in SEPARATE_COLUMNS:
        return (columns.T @ basis).T

    def products(rows: slice) -> Array:
        return (columns[rows].T[:, None] @ basis[rows])[:, 0]

    return sum_over_rows(products, *basis.shape).T


def _subtract(columns: Array, basis: Array, coordinates: Array, overwrites: bool = True) -> Array:
    """V − UC, in blocks, so that no array of its size is made but the result."""
    if not isinstance(columns, np.ndarray):
        return columns - basis @ coordinates
    left = columns if overwrites else np.empty(columns.shape, order="F")
    product = np.matmul if left.flags.c_contiguous else combined

    def subtract(rows: slice) -> float:
        np.subtract(columns[rows], product(basis[rows], coordinates), out=left[rows])
        return 0.0

    sum_over_rows(subtract, *columns.shape)
    return left


def _subtract_levels(columns: Array, effects: FixedEffects, levels: Array) -> None:
    """Overwrite V with V − DL in the same way."""
    levels = np.asarray(levels, order=order_for_products(levels.shape[1]))

    def subtract(rows: slice) -> float:
        columns[rows] -= block_product(rows_of(effects.dummies, rows), levels)
        return 0.0

    sum_over_rows(subtract, *columns.shape)


@dataclass(frozen=True, eq=False)
class Annihilator:
    """The (n, n) matrix M = I − D(D′D)⁻D′ − UU′, which is never formed.

    D holds the dummies of ``effects``. U is the (n, c) `basis`, orthonormal and orthogonal to D.
    It consists of the ``leading`` columns and those ``included`` later, which are kept apart
    because joining them would copy all.
    """

    leading: Array
    effects: FixedEffects | None = None
    included: tuple[Array, ...] = ()

    @property
    def parts(self) -> list[Array]:
        """The blocks of columns that make up U."""
        return [part for part in (self.leading, *self.included) if part.shape[1]]

    @property
    def n_columns(self) -> int:
        """c."""
        return sum(part.shape[1] for part in self.parts)

    @cached_property
    def basis(self) -> Array:
        return side_by_side(self.parts) if self.included else self.leading

    def __call__(self, columns: Array) -> Array:
        """MV for an (n, m) array."""
        return self.split(columns)[0]

    def split(self, columns: Array) -> tuple[Array, Array]:
        """MV, and the (c, m) coordinates U′V.

        The effects go first, since U is orthogonal to them only up to rounding, which a large mean
        of V magnifies.
        """
        left = columns if self.effects is None else self.effects.remove(columns)
        coordinates = [np.empty((0, columns.shape[1]))]
        for part in self.parts:
            coordinates.append(_coordinates(part, left))
            left = _subtract(left, part, coordinates[-1], overwrites=left is not columns)
        return left, np.vstack(coordinates)

    def in_place(self, columns: Array) -> Array:
        """MV, which may overwrite V."""
        if is_split(columns):
            return self(columns)
        if (effects := self.effects) is not None:
            _subtract_levels(columns, effects, effects.levels(columns))
        for part in self.parts:
            _subtract(columns, part, _coordinates(part, columns))
        return columns

    def in_place_given(self, columns: Array, others: Array, coordinates: Array) -> Array:
        """`in_place` on a block of rows, given from all rows the ``coordinates`` U′V and the
        coefficients of V on the ``others`` beside the largest effect."""
        if (effects := self.effects) is not None:
            _subtract_levels(columns, effects, effects.levels_beside(columns, others))
        return _subtract(columns, self.basis, coordinates)

    def fitted(self, columns: Array) -> Array:
        """PV, which keeps its digits in rows where it is far smaller than V."""
        explained = self.basis @ (self.basis.T @ columns)
        return explained if self.effects is None else explained + self.effects.fitted(columns)

    def including(self, columns: Array) -> Annihilator:
        """The annihilator that also removes orthonormal ``columns`` V, for which MV = V."""
        if not columns.shape[1]:
            return self
        if is_split(columns):  # joining those costs nothing, and saves passes over the rows
            return Annihilator(side_by_side([self.basis, columns]), self.effects)
        if not self.parts:
            return replace(self, leading=columns)
        return replace(self, included=(*self.included, columns))

    @cached_property
    def diagonal(self) -> Array:
        """diag(M): one minus each row's leverage."""
        diagonal = 1.0 - row_dots(self.leading, self.leading)
        for part in self.included:
            diagonal -= row_dots(part, part)
        return diagonal if self.effects is None else diagonal - self.effects.leverage
