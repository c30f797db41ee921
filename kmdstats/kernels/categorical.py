"""The kernel for unordered levels."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError
from kmdstats.kernels.base import Kernel


@dataclass(frozen=True, eq=False, repr=False)
class SoftCategorical(Kernel):
    """k = 1 for equal levels and ``similarity`` otherwise, multiplied over columns.

    Parameters
    ----------
    similarity : float
        At least 0 and below 1. The paper uses 0.5.
    columns : sequence of str or int, optional
        As for `Kernel`.

    Examples
    --------
    >>> kernels.SoftCategorical(0.25)([1], [1, 2]).tolist()
    [[1.0, 0.25]]
    """

    similarity: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.similarity, Real) and 0 <= self.similarity < 1):
            raise OptionError(f"similarity must be in [0, 1), not {self.similarity!r}.")

    def _settings(self) -> list[str]:
        return [f"similarity={self.similarity}"]

    @property
    def label(self) -> str:
        return "categorical"

    def evaluate(self, left: Array, right: Array) -> Array:
        mismatches = np.zeros((len(left), len(right)), dtype=np.uint16)
        for column in range(left.shape[1]):
            mismatches += left[:, column, None] != right[:, column]
        # Looking the powers up is quicker than computing one for each pair.
        powers = float(self.similarity) ** np.arange(left.shape[1] + 1)
        return powers.take(mismatches)

    def evaluate_diagonal(self, points: Array) -> Array:
        return np.ones(len(points))
