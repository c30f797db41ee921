"""Every estimator: a function that chooses instruments for a task and solves A′ρ = 0."""

from collections.abc import Callable

from kmdstats.fitting.estimators import efficient, kmd, ols, two_stage
from kmdstats.fitting.estimators.index import INDEX_ESTIMATORS
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task

ESTIMATORS: dict[str, Callable[[Task], Solution]] = {
    "kmd": kmd.solve,
    "efficient": efficient.solve,
    "2sls": two_stage.solve,
    "ols": ols.solve,
}


def solution_of(task: Task, estimator: str) -> Solution:
    """Run ``estimator``, once for each task."""
    if estimator not in task.solutions:
        table = ESTIMATORS if task.dataset.specification.link is None else INDEX_ESTIMATORS
        task.solutions[estimator] = table[estimator](task)
    return task.solutions[estimator]
