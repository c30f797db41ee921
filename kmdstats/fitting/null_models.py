"""A model with its endogenous parameters held, as the robust tests need it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.problem import KernelProblem
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.index.model import with_weighted_gram
from kmdstats.fitting.index.profile import local_minimum
from kmdstats.gram.base import Gram
from kmdstats.inference.identification.null_imposed import Restricted, restrict
from kmdstats.inference.identification.subvector import minimum_under_null


@dataclass(frozen=True)
class NullModels:
    """The ``minimum`` of a ``problem``, whose K is a kernel's or a projection."""

    dataset: Dataset
    dependence: Dependence
    minimum: KernelEstimate
    problem: KernelProblem

    @cached_property
    def exogenous(self) -> Array:
        return self.dataset.exogenous_at(self.minimum)

    @property
    def endogenous(self) -> list[str]:
        """With any parameter that is on a bound."""
        free = compress(self.minimum.problem.model.names, ~self.exogenous)
        return [*free, *self.minimum.convergence.on_bounds]

    @property
    def is_linear(self) -> bool:
        """Whether the residuals are a sum of terms, each with its coefficient."""
        return not len(self.problem.model.start)

    def restricted(self, held: dict[str, float], start: dict[str, float]) -> Restricted:
        """The residuals with the endogenous parameters ``held``, and the others fitted to them."""
        return restrict(self.problem, held, start)

    def minimum_given(self, held: dict[str, float]) -> dict[str, float]:
        """The other parameters that minimise Q, sought from the estimates."""
        return minimum_under_null(self.problem, held, self.minimum.params)


@dataclass(frozen=True)
class IndexNullModels(NullModels):
    """Of an index model, whose ``gram`` carries the sampling weights alone."""

    gram: Gram

    @property
    def is_linear(self) -> bool:
        return False

    def restricted(self, held: dict[str, float], start: dict[str, float]) -> Restricted:
        model = self.dataset.index.model
        index = self.dataset.index.at(held, ~np.isin(model.names, list(held)))
        problem = with_weighted_gram(model.tangent(index), self.gram)
        return restrict(problem, held, model.coefficients(index))

    def minimum_given(self, held: dict[str, float]) -> dict[str, float]:
        return self.dataset.index.model.fix(held).coefficients(self.profiled(held)[0])

    def profiled(self, held: dict[str, float]) -> tuple[Array, float | None]:
        """The index at the minimum given ``held``, and ρ′Kρ there if any parameter is free."""
        index = self.dataset.index
        pooled = self.exogenous & ~np.isin(index.model.names, list(held))
        start, model = index.at(self.minimum.params | held, pooled), index.model.fix(held)
        if not model.names:
            return start, None
        point = local_minimum(model, self.gram, start, 50).best.point
        return point.params, point.value
