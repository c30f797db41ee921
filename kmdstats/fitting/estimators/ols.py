"""Least squares, with instruments g: every regressor counts as exogenous."""

from __future__ import annotations

from kmdstats.estimation.projection import Identity
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task


def solve(task: Task) -> Solution:
    task.require_diagonal("ols")
    estimate = task.minimise_with(Identity(len(task.dataset.sample)))
    return Solution("OLS", estimate, None, title="Least Squares Results")
