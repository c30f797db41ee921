"""One fixed effect, or one label among the instruments: the cell of each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array
from kmdstats._utils.sparse_products import cluster_adder
from kmdstats._utils.split import by_rows, summed

#: A slope adds nothing in a cell if its sum of squares falls to this share: `SUM_ROUNDING` squared.
REDUNDANT_SLOPE = 1e-26


def _clusters_met(codes: Array, clusters: Array, count: int) -> Array:
    """For each of ``count`` cells, in how many clusters it has rows, with 2 for several."""
    some_row = np.full(count, -1)
    some_row[codes] = np.arange(len(codes))
    differs = clusters != clusters[some_row][codes]
    return (some_row >= 0).astype(int) + (np.bincount(codes, differs, count) > 0)


@dataclass(frozen=True)
class Cells:
    """One effect. ``codes`` numbers each row's cell from 0, among ``count`` cells.

    The count is that of the largest code, unless these rows are only some of all.

    With slopes, each cell has its own coefficient on every column of the (n, s) ``varying``.
    """

    codes: Array
    varying: Array | None = None
    count: int = 0

    def __post_init__(self) -> None:
        if not self.count:
            object.__setattr__(self, "count", int(self.codes.max()) + 1)

    @property
    def width(self) -> int:
        """How many columns it makes."""
        return self.count * (1 if self.varying is None else self.varying.shape[1])

    @property
    def has_level(self) -> bool:
        """Whether each cell has an intercept, and not only slopes."""
        return self.varying is None or bool((self.varying[:, 0] == 1).all())

    def sums(self, column: Array) -> Array:
        """Each cell's total of an (n,) ``column``."""
        return summed(np.bincount, self.codes, column, self.count)

    def on_rows(self, values: Array) -> Array:
        """Each row's entry of the cells' ``values``."""
        return by_rows(np.take, values, self.codes)

    def nested(self, groups: Sequence[Array]) -> Array:
        """Which cells lie in one cluster of any of the ``groups``."""
        nested = np.zeros(self.count, dtype=bool)
        for clusters in groups:
            nested |= summed(_clusters_met, self.codes, clusters, self.count) <= 1
        return nested

    def inside(self, groups: Sequence[Array]) -> Array:
        """Which rows have a cell that is `nested`."""
        return self.on_rows(self.nested(groups)).astype(bool)

    def is_nested_in(self, clusters: Array) -> bool:
        return bool(self.nested([clusters]).all())

    def spread(self, values: Array) -> sparse.csr_array:
        """The (n, cells × s) matrix with each row's s ``values`` in its cell's columns."""
        return cluster_adder(self.codes, values, self.count).T

    def orthogonalised(
        self, root_weights: Array, least_share: float = REDUNDANT_SLOPE
    ) -> tuple[Array, Array]:
        """Orthogonalise the columns of √w ``varying`` within each cell, by Gram–Schmidt.

        Returns the (n, s) orthogonal columns, and the (cells, s, s) coefficients that make them
        from the original ones. A column is zero in a cell where it keeps under the ``least_share``
        of its squares.
        """
        if self.varying is None:
            return root_weights[:, None], np.ones((self.count, 1, 1))
        columns = self.varying * root_weights[:, None]
        s = self.varying.shape[1]
        coefficients = np.tile(np.eye(s), (self.count, 1, 1))
        squares = np.ones((s, self.count))
        for j in range(s):
            before = self.sums(columns[:, j] ** 2)
            # The second pass over the earlier columns removes what rounding left of the first.
            for i in [*range(j), *range(j)]:
                slope = self.sums(columns[:, i] * columns[:, j]) / squares[i]
                columns[:, j] -= self.on_rows(slope) * columns[:, i]
                coefficients[:, :, j] -= slope[:, None] * coefficients[:, :, i]
            after = self.sums(columns[:, j] ** 2)
            adds = after > least_share * before
            columns[:, j] *= self.on_rows(adds)
            coefficients[:, :, j] *= adds[:, None]
            squares[j] = np.where(adds, after, 1.0)
        return columns, coefficients
