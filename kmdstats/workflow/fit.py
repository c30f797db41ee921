"""What a fit in memory keeps, so that later tests and plots can rebuild its arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import DataError, OptionError, UnsupportedError
from kmdstats.estimation.estimate import Estimate, estimate_at
from kmdstats.estimation.problem import Problem
from kmdstats.gram.backend import Backend
from kmdstats.gram.lowrank import Landmarks
from kmdstats.inference.dependence import Clustered, Independent, Serial, TwoWayClustered
from kmdstats.kernels.anchored import Indicator
from kmdstats.workflow.dataset import Dataset
from kmdstats.workflow.options import FitOptions


def require_clusters(count: int) -> None:
    if count < 2:
        raise DataError("All rows are in one cluster. Clustered errors need many; check groups.")


def row_dependence(n: int, groups: list[Array], maxlags: int | None) -> Independent:
    clusterings = [Clustered(n, codes) for codes in groups]
    for clustering in clusterings:
        require_clusters(clustering.count)
    if len(clusterings) == 2:
        return TwoWayClustered(n, *clusterings)
    if maxlags is not None and maxlags >= n:
        raise OptionError(f"maxlags={maxlags} must be less than the {n:,} rows used.")
    return clusterings[0] if clusterings else Serial(n, maxlags) if maxlags else Independent(n)


@dataclass(frozen=True)
class Fit:
    """A fit's rows and the few numbers from which its arrays can be computed again.

    ``params`` holds the minimiser by name. After the efficient step, it stays the first step's.
    """

    dataset: Dataset
    options: FitOptions
    groups: list[Array]
    landmarks: Landmarks | None
    equation_roots: Array
    params: dict[str, float]
    on_bounds: dict[str, float]
    endogenous: list[str]

    @cached_property
    def dependence(self) -> Independent:
        return row_dependence(len(self.dataset.sample), self.groups, self.options.maxlags)

    @cached_property
    def problem(self) -> Problem:
        """The V-statistic's problem, with parameters on a bound left free."""
        backend = Backend.exact(self.dataset.space, self.dataset.kernel_map)
        return self.dataset.problem(replace(backend, landmarks=self.landmarks), self.equation_roots)

    @cached_property
    def estimate(self) -> Estimate:
        """The V-statistic's arrays at ``params``."""
        return self.estimate_of(self.problem)

    def estimate_of(self, problem: Problem) -> Estimate:
        problem = replace(problem, model=problem.model.fix(self.on_bounds))
        return estimate_at(problem, np.array([self.params[name] for name in problem.model.names]))

    @property
    def exogenous(self) -> Array:
        """Which of `estimate`'s parameters are exogenous."""
        return np.array(
            [n not in self.endogenous for n in self.estimate.problem.model.names], dtype=bool
        )

    def remember(self, **arrays: object) -> None:
        """Keep values of the cached properties that fitting has already computed."""
        vars(self).update(arrays)


def require_fixed_kernel(dataset: Dataset, what: str) -> None:
    """Inference on a wrong model treats the kernel as known, which the indicator kernel is not."""
    if any(isinstance(part, Indicator) for part in dataset.options.kernel.factors):
        raise UnsupportedError(
            f"{what} is not available with the indicator kernel, whose own sampling error it "
            "would ignore. Use another kernel."
        )
