"""The way from 2SLS to the efficient estimate, one change of the instrument at a time."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.errors import DataError, IdentificationError, UnsupportedError
from kmdstats.estimation.estimate import Estimate
from kmdstats.fitting.estimators.efficient.choice import describe, reason_to_decline
from kmdstats.fitting.estimators.two_stage import TwoStage
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.task import Task
from kmdstats.inference.gains import gain_over
from kmdstats.postestimation.averages.subject import require_linear


def _numbers(
    task: Task, name: str, estimate: Estimate | None, before: Estimate | None
) -> dict[str, float]:
    row = dict.fromkeys(["estimate", "std_error", "change", "pvalue"], np.nan)
    if estimate is None:
        return row
    j = estimate.problem.model.names.index(name)
    row["estimate"] = estimate.params[name]
    row["std_error"] = np.sqrt(task.covariance(estimate).matrix[j, j])
    if before is not None:
        baseline = replace(before, expansion=estimate.expansion)
        gain = gain_over(baseline, estimate, [name], task.dependence)
        row["change"] = estimate.params[name] - before.params[name] if gain.df else 0.0
        row["pvalue"] = gain.pvalue
    return row


def steps_of(fit: Fit) -> pd.DataFrame:
    """For an efficient ``fit``. A step that found nothing repeats the estimate before it."""
    require_linear(fit, "steps")
    task = fit.require_task("steps")
    steps = fit.estimator.solution(task).steps
    if steps is None or not fit.record.strength:
        raise UnsupportedError("steps needs an endogenous regressor, and the model has none.")
    two_stage = None
    with suppress(DataError, IdentificationError):
        two_stage = TwoStage().solution(task).estimate
    verdicts = describe(steps, reason_to_decline(steps))
    is_linear = "taken" if steps.linear else "not identified"
    if two_stage is not None and steps.linear is not None:
        names = list(fit.record.strength)
        if not gain_over(two_stage, steps.linear, names, task.dependence).df:
            is_linear = "taken; it changes nothing in a just-identified model"
    stages = {
        "2SLS": (two_stage, "the start" if two_stage else "not identified"),
        "leaving rows out": (steps.linear, is_linear),
        "curve": (steps.curved, verdicts["Curve"]),
        "variance weights": (steps.weighted, verdicts["Variance weights"]),
    }
    frames = {}
    for name in fit.record.strength:
        rows: dict[str, dict[str, Any]] = {}
        before = None
        for label, (estimate, verdict) in stages.items():
            is_taken = estimate is not None and not verdict.startswith("declined")
            rows[label] = _numbers(task, name, estimate or before, before)
            rows[label] |= {"taken": is_taken, "reason": verdict}
            before = estimate or before
        frames[name] = pd.DataFrame.from_dict(rows, orient="index").rename_axis("step")
    if len(frames) == 1:
        return next(iter(frames.values()))
    return pd.concat(frames, names=["parameter"])
