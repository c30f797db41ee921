"""Pivoted Cholesky factors of a kernel matrix that is never formed."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpstrf

from kmdstats._utils.arrays import Array, row_dots, spans
from kmdstats._utils.parallel import has_one_blas_thread, map_jobs, one_blas_thread
from kmdstats._utils.tolerances import SUM_ROUNDING
from kmdstats.kernels.base import Kernel

#: A factor that still leaves this share of the trace at a quarter of its rank will not get close.
GIVE_UP_SHARE = 5e-3
#: Ranks under this are cheap, and too early to judge by.
GIVE_UP_MIN_RANK = 200
#: The candidates in a round grow with the rank between these, so that later rounds are few.
MIN_CANDIDATES = 16
MAX_CANDIDATES = 96
#: A round takes only pivots over this share of its largest, which keeps the factor well scaled.
MIN_PIVOT_SHARE = 0.05
#: Where threads of our own make a round's new columns, each takes this many rows at a time.
BLOCK_ROWS = 2_048
#: LAPACK would start threads for these sizes, but is done before they repay it.
BRIEF_SIZES = range(100, 1_000)


def pivoted_factor(matrix: Array, floor: float) -> tuple[Array, Array]:
    """The (n, r) pivoted Cholesky factor L with LL′ ≈ ``matrix``, and its r pivot rows.

    It stops at a pivot under ``floor``. The rows of L are in the order of the matrix.
    """
    # SciPy has a BLAS of its own, whose threads would take the processors from NumPy's.
    with one_blas_thread() if len(matrix) in BRIEF_SIZES else nullcontext():
        packed, order, rank, _ = dpstrf(matrix.T, tol=floor, lower=True)
    if matrix.diagonal().max(initial=0.0) <= floor:
        rank = 0  # LAPACK takes the first pivot however small it is
    factor = np.empty((len(matrix), rank))
    factor[order - 1] = np.tril(packed[:, :rank])
    return factor, order[:rank] - 1


@dataclass(frozen=True)
class Pivoted:
    """An (n, r) ``factor`` L with LL′ ≈ K, whose rows ``pivots`` form a lower triangle.

    ``lost`` is tr(K − LL′) / tr(K).
    """

    factor: Array
    pivots: Array
    lost: float


def pivoted_cholesky(
    kernel: Kernel, points: Array, tolerance: float, max_rank: int, gives_up: bool = False
) -> Pivoted:
    """Factor K on ``points`` until a share ``tolerance`` of its trace is left.

    Each round spreads candidates in proportion to the remaining diagonal, which
    follows the data where plain greedy pivoting would chase outliers, and keeps the
    ones that are not redundant with each other. It ``gives_up`` if a quarter of ``max_rank``
    leaves over `GIVE_UP_SHARE` of the trace.

    With the factor L so far, new pivots S add the columns (K − LL′)[:, S] C′⁻¹, where C is the
    Cholesky factor of (K − LL′)[S, S].
    """
    remaining = kernel.evaluate_diagonal(points).copy()
    trace = remaining.sum()
    floor = SUM_ROUNDING * remaining.max()
    max_rank = min(max_rank, len(points))
    rows = np.empty((max_rank, len(points)))
    pivots: list[int] = []
    parts = spans(len(points), BLOCK_ROWS if has_one_blas_thread() else len(points))

    def add_columns(new: Array, known: Array, whitening: Array, part: slice) -> None:
        rank = len(pivots)
        sections = kernel.evaluate(points[new], points[part])
        sections -= known @ rows[:rank, part]
        added = np.matmul(whitening, sections, out=rows[rank : rank + len(new), part])
        remaining[part] -= row_dots(added.T, added.T)

    while len(pivots) < max_rank and remaining.sum() > tolerance * trace:
        rank = len(pivots)
        may_give_up = gives_up and rank >= max(max_rank / 4, GIVE_UP_MIN_RANK)
        if may_give_up and remaining.sum() > GIVE_UP_SHARE * trace:
            break
        count = min(MIN_CANDIDATES + rank // 4, MAX_CANDIDATES)
        cumulative = np.cumsum(remaining)
        candidates = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        candidates = np.unique(candidates)
        known = rows[:rank, candidates].T
        block = kernel.evaluate(points[candidates], points[candidates]) - known @ known.T
        min_pivot = max(MIN_PIVOT_SHARE * block.diagonal().max(), floor)
        block_factor, chosen = pivoted_factor(block, min_pivot)
        chosen = chosen[: max_rank - rank]
        if block.diagonal().max() <= floor or not len(chosen):
            break
        whitening = np.linalg.inv(block_factor[chosen, : len(chosen)])
        add = partial(add_columns, candidates[chosen], known[chosen], whitening)
        list(map_jobs(add, parts))
        pivots.extend(candidates[chosen])
        remaining[remaining < floor] = 0.0
    return Pivoted(rows[: len(pivots)].T, np.array(pivots), float(remaining.sum() / trace))
