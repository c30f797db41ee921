"""Whether an instrument gives away a row's own first-stage error, as a leave-out mean does.

Within a judge, the leave-out rate falls exactly in line with the row's own treatment. A curve can
learn that from the judge's other rows, so leaving out one row does not keep its error out.

The mark of it is that rows with almost the same instrument have almost the same first-stage
error, while rows a little further apart do not. In a sound design neither do, and where the curve
has missed a bend, both do. So the statistic is the errors' correlation with their nearest
neighbours in the instrument, less that with rows some way off.
"""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one

#: The rows that are "some way off" lie this share of the sample away, in the instrument's order.
FAR = 0.02
#: The excess correlation that counts as a leak. Leave-out means give 0.2 to 1. What a curve misses
#: of a step in a sound first stage gives a few hundredths.
LEAST_EXCESS = 0.1
#: It must also be this many standard errors, which a sound design reaches once in 30,000 samples.
LEAST_T_RATIO = 4.0


class _ErrorsByValue:
    """Sums of the ``errors`` at each distinct value, which leave out the asking row's cluster."""

    def __init__(self, values: Array, errors: Array, clusters: Array) -> None:
        self.clusters = clusters
        self.sums = np.bincount(values, errors)
        self.counts = np.bincount(values)
        self.n_clusters = int(clusters.max()) + 1
        self.pairs, pair_of_row = np.unique(self._keys(values), return_inverse=True)
        self.pair_sums = np.bincount(pair_of_row, errors)
        self.pair_counts = np.bincount(pair_of_row)

    def _keys(self, values: Array) -> Array:
        return values.astype(np.int64) * self.n_clusters + self.clusters

    def mean_at(self, *targets: Array) -> tuple[Array, Array]:
        """For each row, the mean error over the values in ``targets``, and how many rows have them.

        A target outside the range of values has no rows.
        """
        total = np.zeros(len(self.clusters))
        count = np.zeros(len(self.clusters))
        for target in targets:
            exists = (target >= 0) & (target < len(self.sums))
            values = np.where(exists, target, 0)
            keys = self._keys(values)
            pair = np.minimum(np.searchsorted(self.pairs, keys), len(self.pairs) - 1)
            has_own = self.pairs[pair] == keys
            total += exists * (self.sums[values] - has_own * self.pair_sums[pair])
            count += exists * (self.counts[values] - has_own * self.pair_counts[pair])
        return total / nonzero_or_one(count), count


def excess_correlation(instrument: Array, errors: Array, clusters: Array) -> tuple[float, float]:
    """The statistic and its t ratio, for (n,) arrays. Rows of one cluster are never compared."""
    n = len(instrument)
    order = instrument.argsort()  # which makes the searches below several times quicker
    instrument = instrument[order]
    errors = errors[order]
    clusters = clusters[order]
    _, values, counts = np.unique(instrument, return_inverse=True, return_counts=True)
    by_value = _ErrorsByValue(values, errors, clusters)
    tied, n_tied = by_value.mean_at(values)
    nearest = np.where(n_tied > 0, tied, by_value.mean_at(values - 1, values + 1)[0])

    ends = np.cumsum(counts)
    distance = max(int(FAR * n), 5)  # in a small sample, still beyond the nearest neighbours
    above = np.searchsorted(ends, ends + distance)
    below = np.searchsorted(ends - counts, ends - counts - distance, side="right") - 1
    further = by_value.mean_at(below[values], above[values])[0]

    products = errors * (nearest - further)
    # Each pair of rows enters twice, which doubles the variance.
    standard_error = np.sqrt(2 * products @ products)
    return products.sum() / (errors @ errors or 1.0), products.sum() / (standard_error or 1.0)


def leaks(instrument: Array, errors: Array, groupings: list[Array]) -> bool:
    """Whether the (n,) ``instrument`` predicts the ``errors`` across all ``groupings`` of rows."""
    for clusters in groupings or [np.arange(len(errors))]:
        excess, t_ratio = excess_correlation(instrument, errors, clusters)
        if excess < LEAST_EXCESS or t_ratio < LEAST_T_RATIO:
            return False
    return True
