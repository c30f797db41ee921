"""The paper's estimator, with instruments Kg; without K's diagonal, smooth minimum distance."""

from __future__ import annotations

from kmdstats.fitting.estimators.excluded import excluded_strength, functional_form_caveats
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.inference.strength import strength


def solve(task: Task) -> Solution:
    estimate, is_off_diagonal = task.minimum, task.options.statistic == "U"
    strengths = strength(task.tested, task.exogenous, task.dependence)
    excluded = excluded_strength(task)
    return Solution(
        "KMD (U-statistic)" if is_off_diagonal else "KMD",
        estimate,
        dict(zip(task.endogenous, strengths.tolist())),
        objective=estimate.quadratic_form / estimate.pairs,
        kernel=task.kernel,
        caveats=functional_form_caveats(excluded),
        excluded_strength=excluded,
    )
