"""One step from the minimum of Q with estimated optimal instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats.errors import UnsupportedError, listing
from kmdstats.estimation.efficient import efficient_step
from kmdstats.fitting.estimators import kmd
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.inference.dependence import Independent


def solve(task: Task) -> Solution:
    if not isinstance(task.dependence, Independent) or task.options.cov_type == "misspecified":
        raise UnsupportedError(
            f"efficient() is not available with cov_type={task.options.cov_type!r}: its "
            "instruments are optimal, and safely estimated, only for independent rows of a "
            "correct model. Keep this estimate, or refit with HC0 or HC1."
        )
    estimate, model = task.tested, task.tested.problem.model
    if estimate.expansion.is_exact_fit:
        raise UnsupportedError("The model fits every row exactly, so efficient() cannot gain.")
    step = efficient_step(estimate, task.dataset.space, task.exogenous)
    theta = model.split(step.expansion.params)[1]
    if (outside := (theta < model.lower) | (theta > model.upper)).any():
        raise UnsupportedError(
            f"efficient() would take {listing(np.array(model.theta_names)[outside])} outside its "
            "bounds. Keep this estimate, or widen them."
        )
    objective = float(estimate.problem.gram.quadratic(step.expansion.residuals).sum()) / step.n**2
    notes = ["Strength and the tests of the model use the first-step estimate."]
    first = kmd.solve(task)
    return replace(first, label="Efficient KMD", estimate=step, objective=objective, notes=notes)
