"""The covariance of Φ′v under any dependence, by the cheapest road that the factor offers."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from kmdstats._utils.arrays import Array, Rows
from kmdstats.estimation.dependence.base import Dependence, Products
from kmdstats.gram.features import Features

#: The most cluster sums that are held at once, which is 240 MB of doubles.
HELD_SUMS = 30_000_000


def cluster_sums(features: Features, columns: Array, dependence: Dependence) -> Array | None:
    """Φ′v in each cluster, as (clusters, m, r); None without clusters, or for too many."""
    m = columns.shape[1]
    clusters = dependence.one_way
    if clusters is None or clusters.is_independent:
        return None
    if clusters.count * m * features.width > HELD_SUMS:
        return None
    sums = features.mixed(features.cluster_sums(clusters.codes, columns))
    return sums.reshape(clusters.count, m, -1)


def _sum_over_units(
    products: Products, features: Features, columns: Array, summed: Callable[..., Array]
) -> Array:
    """Σ ``products`` of the (count, m, width) sums of F∘v whose squares make the covariance."""
    m = columns.shape[1]
    width = features.width

    def blocks(rows: Rows) -> Array:
        return (columns[rows][:, :, None] * features.raw(rows)[:, None, :]).reshape(-1, m * width)

    return summed(lambda sums: products(sums.reshape(-1, m, width)), blocks, m * width)


def _cross_product(sums: Array) -> Array:
    """Return S′S, where S is the (count, m, width) ``sums`` with one row for each unit."""
    flat = sums.reshape(len(sums), sums.shape[1] * sums.shape[2])
    return flat.T @ flat


def feature_covariance(features: Features, columns: Array, dependence: Dependence) -> Array:
    """The covariance of the stacked Φ′vₑ, for the mean-zero ``columns`` vₑ.

    Φ is the (n, r) factor of K = ΦΦ′ and ``columns`` is (n, m), so the result is (m r, m r). For
    independent rows its block (a, b) is Σᵢ vᵢₐvᵢᵦΦᵢ′Φᵢ. With clusters, the sums of vᵢₐΦᵢ over each
    cluster take the place of the rows.
    """
    if (sums := cluster_sums(features, columns, dependence)) is not None:
        return _cross_product(sums)
    m = columns.shape[1]
    width = features.width
    if features.has_quick_sums and dependence.is_independent:
        raw = np.empty((m, width, m, width))
        for a, b in combinations_with_replacement(range(m), 2):
            raw[a, :, b] = raw[b, :, a] = features.moments(columns[:, a] * columns[:, b])
    else:
        raw = _sum_over_units(_cross_product, features, columns, dependence.summed).reshape(
            m, width, m, width
        )
    both = features.mixed(features.mixed(raw).transpose(2, 3, 0, 1))
    return both.reshape(m * features.rank, -1)


def feature_traces(features: Features, columns: Array, dependence: Dependence) -> Array:
    """The (m, m) traces of `feature_covariance`'s blocks."""

    def traces(sums: Array) -> Array:
        return np.tensordot(sums, sums, ([0, 2], [0, 2]))

    def mixed_traces(sums: Array) -> Array:
        flat = features.mixed(sums.reshape(-1, features.width))
        return traces(flat.reshape(len(sums), columns.shape[1], features.rank))

    sums = cluster_sums(features, columns, dependence)
    return (
        _sum_over_units(mixed_traces, features, columns, dependence.roughly_summed)
        if sums is None
        else traces(sums)
    )
