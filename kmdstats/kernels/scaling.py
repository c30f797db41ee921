"""The conditioning variables in the kernel's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one
from kmdstats._utils.summaries import ColumnSummary
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK


@dataclass(frozen=True)
class Scaling:
    """The map (x − shift) / scale from data to the kernel's units, then any ``whitening``."""

    shift: Array
    scale: Array
    whitening: Array | None = None

    @classmethod
    def of(cls, summary: ColumnSummary, categorical: Array, standardize: bool) -> Scaling:
        """Z-scores (ddof = 1); or raw units, with two-valued columns as 0/1."""
        if standardize:
            shift = summary.mean
            scale = summary.sd(ddof=1)
        else:
            shift = np.where(summary.two_valued, summary.low, 0.0)
            scale = np.where(summary.two_valued, summary.high - summary.low, 1.0)
        scale = nonzero_or_one(scale)
        return cls(np.where(categorical, 0.0, shift), np.where(categorical, 1.0, scale))

    def __call__(self, values: Array) -> Array:
        scaled = (values - self.shift) / self.scale
        return scaled if self.whitening is None else scaled @ self.whitening

    def whitened(self, values: Array, numeric: Array) -> Scaling:
        """With the ``numeric`` columns uncorrelated in ``values``, so distances are Mahalanobis'.

        The symmetric root keeps each column as close as can be to the variable that names it.
        """
        scores = self(values)[:, numeric]
        whitening = np.eye(len(numeric))
        variances, axes = np.linalg.eigh(scores.T @ scores / (len(scores) - 1))
        kept = variances > CROSS_PRODUCT_RANK
        root = axes[:, kept] / np.sqrt(variances[kept]) @ axes[:, kept].T
        whitening[np.ix_(numeric, numeric)] = root
        return replace(self, whitening=whitening)
