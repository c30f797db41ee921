"""A hat matrix H = Σ ± CC′ that is never formed, and the sums of it over dependent rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, row_dots, spans
from kmdstats._utils.parallel import fill_rows
from kmdstats._utils.sparse_products import cluster_adder, transposed_times
from kmdstats._utils.split import by_rows, summed
from kmdstats.estimation.dependence.base import Dependence

#: Columns of scores that are summed at once; their covariance grows with the square.
SCORE_BATCH = 64


@dataclass(frozen=True)
class HatPart:
    """``sign`` times CC′, for the (n, r) ``columns`` C, which may be sparse."""

    columns: Any
    sign: int = 1

    def diagonal(self) -> Array:
        """Each row's Hᵢᵢ."""
        if sparse.issparse(self.columns):
            return self.sign * np.ravel(self.columns.power(2).sum(axis=1))
        return self.sign * by_rows(row_dots, self.columns, self.columns, is_costly=True)

    def nearby(self, values: Array, dependence: Dependence) -> Array:
        """Each row's Σⱼ Hᵢⱼvⱼ over the rows that it may depend on, for (n, 1) ``values`` v."""
        terms = (
            self.sign * sign * by_rows(_nearby, self.columns, values, part, is_costly=True)
            for sign, part in dependence.signed_parts
        )
        return reduce(np.add, terms)

    def variances(self, residuals: Array, dependence: Dependence) -> Array:
        """tr Var(C′e) for (n, 1) ``residuals`` e: under ``dependence``, and under independence."""
        return self.sign * summed(_variances, self.columns, residuals, dependence)


def _batches(columns: Any) -> Iterator[Array]:
    is_sparse = sparse.issparse(columns)
    columns = sparse.csc_array(columns) if is_sparse else columns
    for batch in spans(columns.shape[1], SCORE_BATCH):
        yield columns[:, batch].toarray() if is_sparse else columns[:, batch]


def _totals(columns: Any, values: Array, codes: Array) -> Any:
    """C′v in each cluster."""
    adder = cluster_adder(codes, values)
    if sparse.issparse(columns):
        return sparse.csr_array(adder) @ columns
    return transposed_times(adder.T, columns)


def _nearby(columns: Any, values: Array, dependence: Dependence) -> Array:
    if (clusters := dependence.one_way) is None:
        sums = (row_dots(C, dependence.neighbourhood_sums(C * values)) for C in _batches(columns))
        return sum(sums, np.zeros(len(values)))
    totals = _totals(columns, values, clusters.codes)
    if not sparse.issparse(columns):
        totals = np.ascontiguousarray(totals)
        codes = clusters.codes

        def on_rows(rows: slice) -> Array:
            return row_dots(columns[rows], totals.take(codes[rows], axis=0))

        return fill_rows(np.empty(len(codes)), on_rows, columns.shape[1])
    entries = columns.tocoo()
    totals.sort_indices()
    products = entries.data * totals[clusters.codes[entries.row], entries.col]
    return np.bincount(entries.row, products, len(values))


def _variances(columns: Any, residuals: Array, dependence: Dependence) -> Array:
    independent = HatPart(columns).diagonal() @ residuals[:, 0] ** 2
    if dependence.is_independent:
        dependent = independent
    else:
        parts = dependence.signed_parts
        dependent = sum(sign * _trace(columns, residuals, part) for sign, part in parts)
    return np.array([dependent, independent])


def _trace(columns: Any, residuals: Array, dependence: Dependence) -> float:
    if (clusters := dependence.one_way) is None:
        return sum(dependence.covariance(C * residuals).trace() for C in _batches(columns))
    return (_totals(columns, residuals, clusters.codes) ** 2).sum()
