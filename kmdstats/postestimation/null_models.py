"""A model with its endogenous parameters held, as the robust tests need it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.problem import KernelProblem
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators.two_stage import TwoStage
from kmdstats.fitting.fit import Fit
from kmdstats.inference.identification.null_imposed import Restricted


@dataclass(frozen=True)
class NullModels:
    """The ``minimum`` of a ``problem``, whose K is a kernel's or a projection."""

    dataset: Dataset
    dependence: Dependence
    minimum: KernelEstimate
    problem: KernelProblem

    @classmethod
    def of(cls, fit: Fit, what: str, is_linear: bool = False) -> NullModels:
        """A fit with linear instruments is tested under its own assumption, through those.

        Any other is, too, if the test ``is_linear`` in the instruments.
        """
        task = fit.require_task(what)
        if not (is_linear or fit.estimator.has_linear_instruments):
            return cls(task.dataset, task.dependence, task.minimum, task.kernel_minimum.problem)
        minimum = TwoStage().solution(task).estimate
        assert isinstance(minimum, KernelEstimate)
        # The dataset's own model leaves a parameter that is on a bound free.
        problem = replace(minimum.problem, model=task.dataset.model)
        return cls(task.dataset, task.dependence, minimum, problem)

    @cached_property
    def endogenous(self) -> list[str]:
        """The endogenous parameters, with any that is on a bound."""
        exogenous = self.dataset.exogenous_at(self.minimum)
        free = compress(self.minimum.problem.model.names, ~exogenous)
        return [*free, *self.minimum.convergence.on_bounds]

    @property
    def is_linear(self) -> bool:
        return self.dataset.solver.is_linear

    def restricted(self, held: dict[str, float], start: dict[str, float]) -> Restricted:
        """The residuals with the endogenous parameters ``held``, and the others fitted to them."""
        return self.dataset.solver.restricted(self.problem, held, start)

    def minimum_given(self, held: dict[str, float]) -> dict[str, float]:
        """The other parameters that minimise the objective, sought from the estimates."""
        return self.dataset.solver.minimum_given(self.problem, held, self.minimum.params)
