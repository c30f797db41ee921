"""The Gaussian kernel of many rows in one or two dimensions, interpolated from a fine grid.

A product with K then costs three or nine multiplications a row, and no exponential. Quadratic
interpolation between nodes 1/32 of a bandwidth apart is off by at most 1e-5, with an error that
averages to zero over each cell. The result is again positive semidefinite.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array
from kmdstats._utils.parallel import sum_over_rows
from kmdstats.gram.base import Gram
from kmdstats.gram.lowrank import Landmarks, LowRank
from kmdstats.gram.wrappers import Spread
from kmdstats.kernels.base import Kernel
from kmdstats.kernels.radial import Gaussian

#: By dimension. A wiggly first stage needs the finer grid, which costs nothing along one variable.
NODES_A_BANDWIDTH = {1: 64, 2: 32}
FEWEST_ROWS = 20_000
MOST_CELLS = 2_000_000


def grid_of(coordinates: Array) -> tuple[Array, sparse.csr_array] | None:
    """The nodes near the (n, d) ``coordinates``, and the matrix that interpolates from them.

    It is None where that would save little. Nodes lie at the same places for any rows.
    """
    (n, d), columns = coordinates.shape, coordinates.T
    density = NODES_A_BANDWIDTH[d]
    low, high = (np.rint(density * np.array([*map(end, columns)])) for end in (np.min, np.max))
    if n < FEWEST_ROWS or np.prod(high - low + 3) > min(MOST_CELLS, 50 * n):
        return None
    shape, values = (high - low + 3).astype(int), np.empty((n, *[3] * d))
    cells = np.zeros(n, dtype=np.int32)

    def locate(rows: slice) -> float:
        weights = []
        for column, first, size in zip(columns, low, shape):
            places = density * column[rows]
            nearest = np.rint(places)
            t = places - nearest
            weights.append([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2])
            cells[rows] = cells[rows] * size + (nearest - first + 1)
        block = np.array(weights[0]) if d == 1 else np.array(weights[0])[:, None] * weights[1]
        values[rows] = np.moveaxis(block, -1, 0)
        return 0.0

    sum_over_rows(locate, n, 3**d)
    used = np.flatnonzero(np.bincount(cells))
    offsets = np.array(np.ravel_multi_index(tuple(np.indices([3] * d).reshape(d, -1)), shape))
    nodes, around = np.unique(used[:, None] + offsets - offsets[3**d // 2], return_inverse=True)
    if 2 * len(nodes) > n:
        return None
    table = np.empty((used[-1] + 1, 3**d), dtype=np.int32)
    table[used] = around.reshape(len(used), -1)
    starts = np.arange(
        0, values.size + 1, 3**d, dtype=np.int32 if values.size < 2**31 else np.int64
    )
    spread = sparse.csr_array(
        (values.ravel(), table.take(cells, axis=0).ravel(), starts), (n, len(nodes))
    )
    return (np.transpose(np.unravel_index(nodes, shape)) + low - 1) / density, spread


def has_grid(kernel: Kernel) -> bool:
    """Whether the fitted ``kernel`` is a Gaussian one in at most two variables."""
    first, *others = kernel.factors
    return not others and type(first) is Gaussian and len(first.columns or ()) in (1, 2)


def low_rank_gram(
    kernel: Kernel, points: Array, landmarks: Landmarks, may_interpolate: bool
) -> Gram:
    """The Nyström matrix of the embedded ``points``, through a grid where the kernel allows."""
    if not (may_interpolate and has_grid(kernel)) or (grid := grid_of(points[:, :-2])) is None:
        return LowRank(kernel, points, landmarks)
    return Spread(LowRank(kernel, Gaussian(bandwidth=1.0).embed(grid[0]), landmarks), grid[1])
