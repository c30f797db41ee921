"""The paper's estimator, with instruments Kg; without K's diagonal, smooth minimum distance."""

from __future__ import annotations

from kmdstats.fitting.estimators.excluded import excluded_instruments
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.inference.identification.kernel_strength import kernel_strength


def solve(task: Task) -> Solution:
    estimate, is_off_diagonal = task.minimum, task.options.statistic == "U"
    strengths = kernel_strength(
        task.tested, task.exogenous, task.dataset.space, task.dependence, task.n_crossing
    )
    excluded, caveats = excluded_instruments(task)
    return Solution(
        "KMD (U-statistic)" if is_off_diagonal else "KMD",
        estimate,
        dict(zip(task.endogenous, strengths)),
        objective=estimate.quadratic_form / estimate.pairs,
        kernel=task.kernel,
        caveats=caveats,
        excluded_strength=excluded,
    )
