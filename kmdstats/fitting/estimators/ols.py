"""Least squares, with instruments g: every regressor counts as exogenous."""

from __future__ import annotations

from kmdstats.estimation.projection import Identity
from kmdstats.fitting.estimators.base import Estimator
from kmdstats.fitting.index.solver import IndexSolver
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.formula.link import family_of
from kmdstats.formula.specification import Specification
from kmdstats.options import FitOptions
from kmdstats.residuals.families import Quantile


class LeastSquares(Estimator):
    """Minimises ρ′ρ, or in an index model the family's own loss."""

    name = "ols"
    label = "OLS"
    title = "Least Squares Results"
    instruments = "the regressors themselves"
    uses_instruments = False
    allows_wrong_model = True
    runs_on_partitions = True

    def solve(self, task: Task) -> Solution:
        return Solution(task.minimise_with(Identity(len(task.dataset.sample))))

    def solve_index(self, task: Task) -> Solution:
        return Solution(task.dataset.index.without_instruments())

    def index_solver(self, task: Task) -> IndexSolver:
        return task.dataset.index.regression

    def headings(self, specification: Specification, options: FitOptions) -> tuple[str, str]:
        if specification.link is None:
            return self.label, self.title
        return (family_of(specification.link) or Quantile).label, "Regression Results"
