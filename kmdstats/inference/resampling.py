"""What the multiplier tests share: batches of draws, p-values and their outcome."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kmdstats._utils.arrays import Array, spans
from kmdstats._utils.progress import track
from kmdstats._utils.tolerances import SOLVE_ROUNDING
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.gram.base import Gram

LEVELS = (0.10, 0.05, 0.01)
#: Keeps α(B + 1) from being rounded to just under the whole number that it equals.
RANK_ROUNDING = 1e-9


@dataclass(frozen=True)
class TestResult:
    """A test's statistic, p-value, critical values by level, and draws under the null.

    The adaptive test adds each kernel's p-value, strongest first, and the equation
    in which that first kernel sees most.
    """

    statistic: float
    pvalue: float
    critical_values: dict[float, float]
    null_distribution: Array
    components: dict[str, float] = field(default_factory=dict)
    equation: int | None = None

    @classmethod
    def from_draws(cls, statistic: float, draws: Array) -> TestResult:
        """Compare a statistic with its B ``draws``: p = (1 + #{draws ≥ statistic}) / (B + 1).

        A draw that equals the statistic up to rounding counts as a tie. The critical value at level
        α is the ⌊α(B + 1)⌋-th largest draw, and infinite if there are too few draws.
        """
        ordered = np.append(np.inf, np.sort(draws)[::-1])
        critical = {a: float(ordered[int(a * (len(draws) + 1) + RANK_ROUNDING)]) for a in LEVELS}
        exceeding = np.count_nonzero(draws >= statistic - SOLVE_ROUNDING * abs(statistic))
        return cls(float(statistic), (1 + int(exceeding)) / (len(draws) + 1), critical, draws)


@dataclass(frozen=True)
class Resampler:
    """``count`` draws of multipliers that follow the rows' dependence."""

    dependence: Dependence
    rng: np.random.Generator
    count: int

    def run(self, statistics: Callable[[Array], Array], kind: str, gram: Gram) -> Array:
        """Apply ``statistics`` to (n, b) multipliers in batches, joined on the last axis."""
        largest = max(gram.batch_entries // gram.n, 1)
        # Use the fewest batches that fit, and make them about equally large.
        n_batches = math.ceil(self.count / largest)
        batches = spans(self.count, math.ceil(self.count / n_batches))
        draws = [
            statistics(self.dependence.multipliers(self.rng, kind, batch.stop - batch.start))
            for batch in track(batches, len(batches))
        ]
        return np.concatenate(draws, axis=-1)
