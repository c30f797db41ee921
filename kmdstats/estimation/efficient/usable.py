"""What a first stage may be learned from: not from covariates, nor from a cluster's own label."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats._utils.caching import remember_last
from kmdstats.estimation.linear_terms import LinearTerms, explained, label_probe
from kmdstats.kernels.space import Space
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.transform import Transform


@remember_last  # a fit and its first stage ask the same
def covariates(space: Space, transform: Transform) -> Array:
    """Which conditioning variables the ``transform`` removes; of a label, every dummy."""
    probes = space.values.copy(order="F")
    probes[:, space.categorical] = label_probe(probes[:, space.categorical])
    return explained(probes, transform)


def across_clusters(
    terms: LinearTerms, space: Space, groups: list[Array]
) -> tuple[LinearTerms, Space]:
    """Without the levels that lie in one cluster.

    No other cluster says anything about them, and once effects are partialled out, what
    seems to come from the others is the cluster's own noise.
    """
    if not groups:
        return terms, space
    labels = []
    for cells in terms.labels:
        if cells.nested(groups).any():
            varying = 1.0 if cells.varying is None else cells.varying
            cells = replace(cells, varying=varying * ~cells.inside(groups)[:, None])
        labels.append(cells)
    for column in np.flatnonzero(space.categorical):
        cells = Cells(space.values[:, column].astype(int))
        if (nested := cells.nested(groups)).any():
            merged = np.where(nested, nested.argmax(), np.arange(cells.count))
            values = space.values.copy()
            values[:, column] = cells.on_rows(merged)
            space = Space.of(values, space.names, space.categorical)
    return LinearTerms(terms.numbers, labels), space
