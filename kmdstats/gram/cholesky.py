"""Pivoted Cholesky factors of a kernel matrix that is never formed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from kmdstats._utils.arrays import Array, row_dots
from kmdstats.kernels.base import Kernel

ROUNDING = 1e-13  # relative to the diagonal, what is left of K below this is rounding error
FAR = 5e-3


def pivoted_factor(matrix: Array, floor: float) -> tuple[Array, Array]:
    """LAPACK's factor of a dense matrix and its pivots, stopping at pivots under ``floor``."""
    packed, order, rank, _ = dpstrf(matrix.T, tol=floor, lower=True)
    factor = np.empty((len(matrix), rank))
    factor[order - 1] = np.tril(packed[:, :rank])
    return factor, order[:rank] - 1


@dataclass(frozen=True)
class Pivoted:
    """``factor`` is (n, r); its rows ``pivots`` are lower triangular; ``lost`` is the trace share
    that it leaves out."""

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
    leaves over `FAR` of the trace.
    """
    remaining = kernel.evaluate_diagonal(points).copy()
    trace, floor = remaining.sum(), ROUNDING * remaining.max()
    max_rank = min(max_rank, len(points))
    rows = np.empty((max_rank, len(points)))
    pivots: list[int] = []
    while len(pivots) < max_rank and remaining.sum() > tolerance * trace:
        rank = len(pivots)
        if gives_up and rank >= max(max_rank / 4, 200) and remaining.sum() > FAR * trace:
            break
        count = min(16 + rank // 4, 96)
        running = np.cumsum(remaining)
        candidates = np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
        candidates = np.unique(candidates)
        known = rows[:rank, candidates].T
        block = kernel.evaluate(points[candidates], points[candidates]) - known @ known.T
        small, chosen = pivoted_factor(block, max(0.05 * block.diagonal().max(), floor))
        chosen = chosen[: max_rank - rank]
        if block.diagonal().max() <= floor or not len(chosen):
            break
        new = kernel.evaluate(points, points[candidates[chosen]]).T - known[chosen] @ rows[:rank]
        new = np.linalg.inv(small[chosen, : len(chosen)]) @ new
        rows[rank : rank + len(chosen)] = new
        pivots.extend(candidates[chosen])
        remaining -= row_dots(new.T, new.T)
        remaining[remaining < floor] = 0.0
    return Pivoted(rows[: len(pivots)].T, np.array(pivots), float(remaining.sum() / trace))
