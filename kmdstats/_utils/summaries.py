"""Column summaries that merge across blocks of rows."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from kmdstats._utils.arrays import Array, spans

#: Summaries are taken of this many rows at a time, so that temporary arrays stay small.
BLOCK_ROWS = 2**16


@dataclass(frozen=True)
class ColumnSummary:
    """Count, mean, sum of squared deviations and range of each column."""

    count: int
    mean: Array
    squares: Array
    low: Array
    high: Array
    two_valued: Array

    @classmethod
    def of(cls, values: Array) -> ColumnSummary:
        """Summarise a vector, or the columns of a matrix."""
        if len(values) > BLOCK_ROWS:
            return reduce(
                operator.add, (cls.of(values[rows]) for rows in spans(len(values), BLOCK_ROWS))
            )
        low = values.min(axis=0)
        high = values.max(axis=0)
        mean = values.mean(axis=0)
        at_an_end = ((values == low) | (values == high)).all(axis=0)
        return cls(len(values), mean, ((values - mean) ** 2).sum(axis=0), low, high, at_an_end)

    def __add__(self, other: ColumnSummary) -> ColumnSummary:
        """The summary of both sets of rows, by the update of Chan, Golub and LeVeque (1979).

        The sums of squares add, plus n₁n₂ / (n₁ + n₂) times the squared gap between the means.
        """
        count = self.count + other.count
        gap = other.mean - self.mean
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.high, other.high)
        ends = np.array([self.low, self.high, other.low, other.high])
        return ColumnSummary(
            count,
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap**2 * (self.count * other.count / count),
            low,
            high,
            self.two_valued & other.two_valued & ((ends == low) | (ends == high)).all(axis=0),
        )

    def sd(self, ddof: int) -> Array:
        """Standard deviations."""
        return np.sqrt(self.squares / max(self.count - ddof, 1))

    @property
    def constant(self) -> Array:
        """Which columns vary by no more than rounding error."""
        return self.high - self.low <= 4 * np.spacing(np.abs(self.high))
