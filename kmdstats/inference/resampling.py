"""What the multiplier tests share: batches of draws, p-values and their outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kmdstats._utils.arrays import Array, spans
from kmdstats._utils.progress import track
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.gram.base import Gram

LEVELS = (0.10, 0.05, 0.01)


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
        """p = (1 + #{draws ≥ statistic}) / (B + 1)."""
        ordered = np.append(np.inf, np.sort(draws)[::-1])
        critical = {a: float(ordered[int(a * (len(draws) + 1) + 1e-9)]) for a in LEVELS}
        exceeding = np.count_nonzero(draws >= statistic - 1e-11 * abs(statistic))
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
        batches = spans(self.count, -(-self.count // -(-self.count // largest)))
        found = [
            statistics(self.dependence.multipliers(self.rng, kind, batch.stop - batch.start))
            for batch in track(batches, len(batches))
        ]
        return np.concatenate(found, axis=-1)
