"""Kernels with no bandwidth, defined by averages over reference rows of the sample."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from kmdstats._utils.arrays import Array, evenly_spaced
from kmdstats._utils.parallel import fill_rows
from kmdstats.errors import OptionError
from kmdstats.kernels.base import Kernel

#: Each kernel value costs a pass over the reference rows, so there are at most this many.
MAX_ANCHORS = 2_000
#: `Distance` passes over them once a row, so it can afford this many distances in all.
DISTANCE_BUDGET = 400_000_000
#: It keeps this many reference rows however large the sample, so that their mean stays steady.
MIN_ANCHORS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Anchored(Kernel):
    """A kernel that averages over ``reference``: every row, where that is affordable."""

    reference: Array | None = field(default=None, kw_only=True)

    def _affordable_rows(self, n: int) -> int:
        return MAX_ANCHORS

    def fitted(self, sample: Array, n: int) -> Kernel:
        if self.reference is not None:
            return self
        return self._with(reference=sample[evenly_spaced(len(sample), self._affordable_rows(n))])

    @property
    def label(self) -> str:
        rows = "" if self.reference is None else f" ({len(self.reference):,} anchors)"
        return type(self).__name__ + rows

    def _anchors(self) -> Array:
        if self.reference is None:
            raise OptionError(
                "This kernel averages over a model's rows. To call it directly, give them: "
                f"{type(self).__name__}(reference=X)."
            )
        return np.asarray(self.reference, dtype=float).reshape(len(self.reference), -1)


@dataclass(frozen=True, eq=False, repr=False)
class Distance(Anchored):
    """k = 1 − d(a, b) + u(a) + u(b) − mean u, with u(a) the mean distance to the sample.

    In a model with an intercept this gives the martingale difference divergence
    slopes, and the added 1 makes the residuals sum to zero. Above 20,000 rows, u
    averages over a part of the sample.

    Parameters
    ----------
    columns : sequence of str or int, optional
        As for `Kernel`.
    reference : ndarray, optional
        The sample, which a model fills in.

    Examples
    --------
    >>> other = kmd("lwage ~ educ | fatheduc", mroz, kernel=kernels.Distance())
    >>> print(round(other.fit().params["educ"], 3))
    0.077
    """

    def _affordable_rows(self, n: int) -> int:
        return max(DISTANCE_BUDGET // n, MIN_ANCHORS)

    def _mean_distances(self, points: Array) -> Array:
        anchors = self._anchors()
        out = np.empty(len(points))
        return fill_rows(out, lambda rows: cdist(points[rows], anchors).mean(axis=1), len(anchors))

    def embed(self, points: Array) -> Array:
        # The last column is v(a) = u(a) + (1 − mean u) / 2, so that k = v(a) + v(b) − d(a, b).
        shift = (1.0 - self._mean_distances(self._anchors()).mean()) / 2
        return np.column_stack([points, self._mean_distances(points) + shift])

    def width(self, n_columns: int) -> int:
        return n_columns + 1

    def evaluate(self, left: Array, right: Array) -> Array:
        return left[:, -1:] + right[:, -1] - cdist(left[:, :-1], right[:, :-1])

    def evaluate_diagonal(self, points: Array) -> Array:
        return 2 * points[:, -1]


@dataclass(frozen=True, eq=False, repr=False)
class Indicator(Anchored):
    """k = the share of sample rows that are at least a and at least b in every column.

    This is the criterion of Domínguez and Lobato (2004). Above 2,000 rows, the
    share is taken among 2,000 of them.

    Parameters
    ----------
    columns : sequence of str or int, optional
        As for `Kernel`.
    reference : ndarray, optional
        The sample, which a model fills in.

    References
    ----------
    Domínguez, M. A. and Lobato, I. N. (2004). Consistent estimation of models defined by
    conditional moment restrictions. Econometrica 72.

    Examples
    --------
    >>> other = kmd("lwage ~ educ | fatheduc", mroz, kernel=kernels.Indicator())
    >>> print(round(other.fit().params["educ"], 3))
    0.077
    """

    def _below(self, points: Array) -> Array:
        """The (n, anchors) mask of where a row is at most the anchor in every column."""
        anchors = self._anchors()
        below = np.ones((len(points), len(anchors)), dtype=bool)
        for column, limits in zip(points.T, np.ascontiguousarray(anchors.T)):
            below &= column[:, None] <= limits
        return below

    def evaluate(self, left: Array, right: Array) -> Array:
        # Single precision holds these counts exactly.
        below = self._below(left).astype(np.float32)
        other = below if right is left else self._below(right).astype(np.float32)
        return np.divide(below @ other.T, len(self._anchors()), dtype=float)

    def evaluate_diagonal(self, points: Array) -> Array:
        out = np.empty(len(points))
        return fill_rows(out, lambda rows: self._below(points[rows]).mean(axis=1), 200)
