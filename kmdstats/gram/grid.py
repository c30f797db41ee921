"""The Gaussian kernel of many rows in one or two dimensions, interpolated from a fine grid.

A product with K then costs three or nine multiplications a row, and no exponential. Quadratic
interpolation between nodes 1/24 of a bandwidth apart, or 1/64 along one variable, is off by at most
2e-5, with an error that averages to zero over each cell. The result is positive semidefinite.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array
from kmdstats._utils.parallel import sum_over_rows
from kmdstats._utils.sparse_products import of_slots
from kmdstats.gram.base import Gram
from kmdstats.gram.lowrank import Landmarks, LowRank
from kmdstats.gram.wrappers import Spread
from kmdstats.kernels.base import Kernel
from kmdstats.kernels.radial import Gaussian

#: By dimension. A wiggly first stage needs the finer grid, which costs nothing along one variable.
NODES_A_BANDWIDTH = {1: 64, 2: 24}
#: Under this many rows, evaluating the kernel on each is quick enough.
FEWEST_ROWS = 20_000
#: The box around the data is indexed by a dense table, which outliers could make huge.
MOST_CELLS = 2_000_000
MOST_CELLS_A_ROW = 50


def grid_of(coordinates: Array) -> tuple[Array, sparse.csr_array] | None:
    """The (m, d) nodes near the (n, d) ``coordinates``, in bandwidths, and (n, m) weights on them.

    A row that lies t grid steps from its nearest node gives the Lagrange weights t(t − 1)/2, 1 −
    t² and t(t + 1)/2 to the nodes before, at and after it. In two dimensions the weights
    multiply.

    It is None where that would save little. Nodes lie at the same places for any rows.
    """
    n, d = coordinates.shape
    columns = coordinates.T
    density = NODES_A_BANDWIDTH[d]
    low = np.rint(density * np.array([column.min() for column in columns]))
    high = np.rint(density * np.array([column.max() for column in columns]))
    extent = high - low + 3  # both ends, and one more node beyond each
    if n < FEWEST_ROWS or np.prod(extent) > min(MOST_CELLS, MOST_CELLS_A_ROW * n):
        return None
    shape = extent.astype(int)
    stencil = (3,) * d
    values = np.empty((n, *stencil))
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
    # Only the nodes in the stencil around an occupied cell are kept.
    stencil_indices = np.indices(stencil).reshape(d, -1)
    offsets = np.array(np.ravel_multi_index(tuple(stencil_indices), shape))
    nodes, around = np.unique(used[:, None] + offsets - offsets[3**d // 2], return_inverse=True)
    if 4 * len(nodes) > n:
        return None
    table = np.empty((used[-1] + 1, 3**d), dtype=np.int32)
    table[used] = around.reshape(len(used), -1)
    spread = of_slots(table.take(cells, axis=0), values.reshape(n, -1), len(nodes))
    node_indices = np.transpose(np.unravel_index(nodes, shape))
    return (node_indices + low - 1) / density, spread


def has_grid(kernel: Kernel) -> bool:
    """Whether the fitted ``kernel`` is a Gaussian one in at most two variables."""
    first, *others = kernel.factors
    return not others and type(first) is Gaussian and len(first.columns or ()) in (1, 2)


def low_rank_gram(
    kernel: Kernel, points: Array, landmarks: Landmarks, may_interpolate: bool
) -> Gram:
    """The Nyström matrix of the embedded ``points``, through a grid where the kernel allows."""
    grid = None
    if may_interpolate and has_grid(kernel):
        # The Gaussian embedding is the coordinates in bandwidths, and then two helper columns.
        grid = grid_of(points[:, :-2])
    if grid is None:
        return LowRank(kernel, points, landmarks)
    nodes, spread = grid
    embedded_nodes = Gaussian(bandwidth=1.0).embed(nodes)
    return Spread(LowRank(kernel, embedded_nodes, landmarks), spread)
