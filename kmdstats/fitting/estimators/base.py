"""What an estimator is, and what it gets without writing it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from kmdstats.errors import UnsupportedError, listing
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.linear_terms import LinearTerms
from kmdstats.estimation.projection import Projection
from kmdstats.fitting.index.solver import IndexSolver
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.inference.identification.strength import Strength, instrument_f
from kmdstats.options import FitOptions, ModelOptions


class Estimator(ABC):
    """A choice of instruments. A subclass gives the four texts and `solve`.

    Attributes
    ----------
    name, label, title : the value of ``estimator=``, a column's heading, and the summary's title
    instruments : a phrase for the manual
    uses_instruments : False if it takes every regressor as exogenous
    has_linear_instruments : whether it assumes only that the terms right of the bar are
        uncorrelated with the error, so that its robust tests are Anderson and Rubin's
    uses_kernel : whether it minimises Q
    allows_off_diagonal : whether it takes ``statistic="U"``
    allows_wrong_model : whether it minimises a form ρ′Kρ, as ``cov_type="misspecified"`` needs
    runs_on_partitions : whether a Dask frame supports it
    is_compared : whether ``compare()`` shows it unasked
    """

    name: str
    label: str
    title: str
    instruments: str
    uses_instruments = True
    has_linear_instruments = False
    uses_kernel = False
    allows_off_diagonal = False
    allows_wrong_model = False
    runs_on_partitions = False
    is_compared = True

    @abstractmethod
    def solve(self, task: Task) -> Solution:
        """The solution of a linear or nonlinear model."""

    def solve_index(self, task: Task) -> Solution:
        """That of a count or quantile model: by default, with the linear model's instruments."""
        linear = self.solution(task.linear)
        return on_instruments(task, linear, projection_on(task, linear.estimate))

    def solution(self, task: Task) -> Solution:
        """The solution of any model, found once for each task."""
        if self.name not in task.solutions:
            if task.dataset.specification.link is None:
                solution = self.solve(task)
            else:
                solution = self.solve_index(task)
                solution = replace(
                    solution, details=self.index_solver(task).details | solution.details
                )
            task.solutions[self.name] = solution
        return task.solutions[self.name]

    def index_solver(self, task: Task) -> IndexSolver:
        """The index model as this estimator fits it, which matters for a quantile's smoothing."""
        return task.dataset.index

    def headings(self, specification: Specification, options: FitOptions) -> tuple[str, str]:
        """The `label` and the `title` for this fit."""
        return self.label, self.title

    def require_support(
        self, specification: Specification, model: ModelOptions, options: FitOptions
    ) -> None:
        """Refuse, by name, an option that this estimator has no valid procedure for."""
        if options.statistic == "U" and specification.link is not None:
            raise UnsupportedError(
                "statistic='U' is not available with family= or quantile=. For instruments that "
                "leave each row out, use estimator='efficient'."
            )
        if options.statistic == "U" and not self.allows_off_diagonal:
            raise UnsupportedError(
                f"statistic='U' drops the diagonal of the kernel, which estimator={self.name!r} "
                "does not have. For instruments that leave each row out, use estimator='efficient'."
            )
        if options.covariance.allows_wrong_model and not self.allows_wrong_model:
            raise UnsupportedError(
                f"cov_type={options.cov_type!r} is not available with estimator={self.name!r}, "
                "whose instruments assume a correct model. Use another estimator or cov_type."
            )
        if options.covariance.allows_wrong_model and self.uses_kernel:
            model.require_fixed_kernel(f"cov_type={options.cov_type!r}")


def require_within_bounds(estimate: Estimate, who: str) -> None:
    """Refuse an ``estimate`` from a free step that leaves the bounds."""
    model = estimate.problem.model
    theta = model.split(estimate.expansion.params)[1]
    if (outside := (theta < model.lower) | (theta > model.upper)).any():
        raise UnsupportedError(
            f"{who} would take {listing(np.array(model.theta_names)[outside])} outside its bounds. "
            "Keep the default estimate, or widen them."
        )


def projection_on(task: Task, estimate: Estimate) -> Projection:
    """The projection on the instruments of a one-equation ``estimate``."""
    transform = task.dataset.transform
    instruments = transform.unweigh(estimate.instruments @ estimate.mixing[0])
    return Projection(LinearTerms(instruments, []), transform)


def on_instruments(task: Task, linear: Solution, gram: Projection) -> Solution:
    """The index model with the instruments in ``gram``, which served the ``linear`` solution.

    The strength is the lesser of the linear model's and that of the linearised index model.
    """
    estimate = task.minimise_with(gram)
    exogenous = ~np.isin(estimate.problem.model.names, list(linear.strength))
    strength = {}
    for name, own in instrument_f(estimate, exogenous, task.dependence).items():
        first = linear.strength[name]
        # The bias of many instruments is proportional to the errors' correlation.
        bias = first.bias / (first.correlation or 1.0) * own.correlation
        lesser = Strength.of_one(min(own.f, first.f), own.correlation, bias)
        ignores_clusters = own.ignores_clusters or first.ignores_clusters
        strength[name] = replace(lesser, ignores_clusters=ignores_clusters)
    return replace(linear, estimate=estimate, strength=strength)
