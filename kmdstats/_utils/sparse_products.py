"""Products with tall sparse matrices, in blocks that stay in the processor's cache."""

from __future__ import annotations

from functools import reduce
from typing import Any, Literal

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, spans
from kmdstats._utils.parallel import map_jobs

#: Under this many multiplications, one call of SciPy's is quicker than blocks and threads.
THREADED_PRODUCTS = 3_000_000
#: A block with this many nonzeros stays in the processor's cache.
BLOCK_ENTRIES = 300_000
#: Up to this many columns are multiplied one at a time.
FEW_COLUMNS = 5
#: A dense table of sums by cluster holds at most this many numbers (240 MB).
TABLE_ENTRIES = 30_000_000
#: With more cells than this for each nonzero, a sparse product is quicker than the table.
TABLE_CELLS_PER_NONZERO = 8
#: With at most this many, a matrix is multiplied as a dense one.
FULL_CELLS_PER_NONZERO = 3
#: A result with fewer columns than this is stored by column, and a wider one by row.
COLUMN_MAJOR_WIDTH = 32


def _view(matrix: Any, rows: slice, empty: Any) -> Any:
    """The ``empty`` matrix, given the entries in some ``rows`` of a CSR ``matrix``."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    empty.data = matrix.data[entries]
    empty.indices = matrix.indices[entries]
    empty.indptr = starts - starts[0]
    return empty


def rows_of(matrix: Any, rows: slice) -> Any:
    """Rows of a CSR ``matrix`` without the copy that SciPy's slices make."""
    return _view(matrix, rows, sparse.csr_array((rows.stop - rows.start, matrix.shape[1])))


def transposed_rows_of(matrix: Any, rows: slice) -> Any:
    """The transpose of `rows_of`, which SciPy would copy too."""
    return _view(matrix, rows, sparse.csc_array((matrix.shape[1], rows.stop - rows.start)))


def _blocks(matrix: Any, entries: int) -> list[slice]:
    """Slices of rows with about ``entries`` nonzeros each, and at most a quarter of the rows."""
    n = matrix.shape[0]
    return spans(n, min(entries * n // matrix.nnz, -(-n // 4)))


def block_product(block: Any, columns: Array) -> Array:
    """SV in one thread. SciPy's loop over a few columns is slower than a pass for each."""
    if not 1 < columns.shape[1] <= FEW_COLUMNS:
        return block @ columns
    return np.array([block @ column for column in columns.T]).T


def order_for_products(width: int) -> Literal["C", "F"]:
    """The order in memory in which `block_product` takes that many columns without a copy."""
    return "C" if width > FEW_COLUMNS else "F"


def times(matrix: Any, columns: Array) -> Array:
    """SV for a CSR ``matrix`` S."""
    m = columns.shape[1]
    if matrix.nnz * m < THREADED_PRODUCTS:
        return block_product(matrix, columns)
    out = np.empty((matrix.shape[0], m), order="F" if m < COLUMN_MAJOR_WIDTH else "C")
    columns = np.asarray(columns, order=order_for_products(m))

    def fill(rows: slice) -> None:
        out[rows] = block_product(rows_of(matrix, rows), columns)

    list(map_jobs(fill, _blocks(matrix, BLOCK_ENTRIES * 8 // max(m, 8))))
    return out


def transposed_times(matrix: Any, columns: Array, weights: Array | None = None) -> Array:
    """S′V for a CSR ``matrix`` S, or S′ diag(``weights``) V."""

    def weighted(rows: slice) -> Array:
        return columns[rows] if weights is None else columns[rows] * weights[rows, None]

    def product(rows: slice) -> Array:
        return block_product(transposed_rows_of(matrix, rows), weighted(rows))

    if matrix.nnz * columns.shape[1] < THREADED_PRODUCTS or 4 * matrix.shape[1] > matrix.nnz:
        return block_product(matrix.T, weighted(slice(None)))
    blocks = _blocks(matrix, max(BLOCK_ENTRIES, 8 * matrix.shape[1]))
    return reduce(np.add, map_jobs(product, blocks))


def of_slots(places: Array, values: Array, width: int) -> sparse.csr_array:
    """The (n, ``width``) matrix with the (n, s) ``values`` in the columns ``places``."""
    index_type = np.int32 if max(values.size, width) < 2**31 else np.int64
    starts = values.shape[1] * np.arange(len(values) + 1, dtype=index_type)
    indices = np.ascontiguousarray(places, dtype=index_type)
    return sparse.csr_array((values.ravel(), indices.ravel(), starts), (len(values), width))


def cluster_adder(codes: Array, columns: Array, count: int | None = None) -> Any:
    """The (clusters × m, n) matrix that sums rows by cluster, times each of m ``columns``."""
    m = columns.shape[1]
    count = int(codes.max()) + 1 if count is None else count
    places = codes[:, None] if m == 1 else m * codes[:, None] + np.arange(m)
    return of_slots(places, columns, count * m).T


def by_cluster(matrix: Any, codes: Array, columns: Array, count: int | None = None) -> Array | None:
    """`cluster_adder` times a CSR ``matrix``, or None if that would be mostly zeros."""
    count = int(codes.max()) + 1 if count is None else count
    width = matrix.shape[1]
    if count * width > min(TABLE_CELLS_PER_NONZERO * matrix.nnz, TABLE_ENTRIES // columns.shape[1]):
        return None
    # Each cluster gets its own copy of the columns, so that one product sums all clusters.
    places = np.repeat((codes * width).astype(matrix.indices.dtype), np.diff(matrix.indptr))
    places += matrix.indices
    apart = sparse.csr_array((matrix.data, places, matrix.indptr), (len(codes), count * width))
    table = np.empty((count, columns.shape[1], width))

    def fill(j: int) -> None:
        table[:, j] = (apart.T @ columns[:, j]).reshape(count, width)

    list(map_jobs(fill, range(columns.shape[1])))
    return table.reshape(count * columns.shape[1], width)


def scaled_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """diag(``factors``) times a ``matrix``."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def cross_products(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """A′B. SciPy's general product is slow for dummies, and for matrices that are nearly full."""
    if first.nnz and second.nnz:
        if (np.diff(first.indptr) == 1).all():
            table = by_cluster(second, first.indices, first.data[:, None], first.shape[1])
            if table is not None:
                return sparse.csr_array(table)
        elif all(
            np.prod(each.shape) <= FULL_CELLS_PER_NONZERO * each.nnz for each in (first, second)
        ):
            return sparse.csr_array(first.toarray().T @ second.toarray())
    return sparse.csr_array((second.T.tocsr() @ first).T)


def scaled_columns(matrix: Any, factors: Array) -> sparse.csr_array:
    """A sparse ``matrix`` times diag(``factors``)."""
    matrix = sparse.csr_array(matrix)
    data = matrix.data * factors[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def scaled_both(matrix: Any, scale: Array) -> sparse.csr_array:
    """A sparse ``matrix`` with its rows and its columns multiplied by the (m, 1) ``scale``."""
    return sparse.csr_array(matrix.multiply(scale).multiply(scale.T))
