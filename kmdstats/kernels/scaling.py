"""The conditioning variables in the kernel's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats.arrays import Array, nonzero_or_one
from kmdstats.summaries import ColumnSummary


@dataclass(frozen=True)
class Scaling:
    """The map (x − shift) / scale from data to the kernel's units."""

    shift: Array
    scale: Array

    @classmethod
    def of(cls, summary: ColumnSummary, categorical: Array, standardize: bool) -> Scaling:
        """Z-scores (ddof = 1); or raw units, with two-valued columns as 0/1."""
        if standardize:
            shift, scale = summary.mean, summary.sd(ddof=1)
        else:
            shift = np.where(summary.two_valued, summary.low, 0.0)
            scale = np.where(summary.two_valued, summary.high - summary.low, 1.0)
        scale = nonzero_or_one(scale)
        return cls(np.where(categorical, 0.0, shift), np.where(categorical, 1.0, scale))

    def __call__(self, values: Array) -> Array:
        return (values - self.shift) / self.scale
