"""The paper's estimator, with instruments Kg; without K's diagonal, smooth minimum distance."""

from __future__ import annotations

from kmdstats.fitting.estimators.base import Estimator
from kmdstats.fitting.estimators.excluded import excluded_instruments
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.inference.identification.kernel_strength import kernel_strength
from kmdstats.options import FitOptions
from kmdstats.record import KMD_TITLE


class KernelMinimumDistance(Estimator):
    """Minimises Q = ρ′Kρ / n² (Li, Lu and Song)."""

    name = "kmd"
    label = "KMD"
    title = KMD_TITLE
    instruments = "the kernel times the Jacobian"
    uses_kernel = True
    allows_off_diagonal = True
    allows_wrong_model = True
    runs_on_partitions = True

    def solve(self, task: Task) -> Solution:
        estimate = task.minimum
        strengths = kernel_strength(
            task.tested, task.exogenous, task.dataset.space, task.dependence, task.n_crossing
        )
        return Solution(
            estimate,
            dict(zip(task.endogenous, strengths)),
            objective=estimate.quadratic_form / estimate.pairs,
            kernel=task.kernel,
            excluded=excluded_instruments(task),
        )

    def solve_index(self, task: Task) -> Solution:
        return self.solve(task)

    def headings(self, specification: Specification, options: FitOptions) -> tuple[str, str]:
        return "KMD (U-statistic)" if options.statistic == "U" else self.label, self.title
