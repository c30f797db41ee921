"""The four estimators on the same rows, and tests of the differences between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kmdstats.arrays import Array
from kmdstats.errors import DataError, IdentificationError, UnsupportedError, quietly
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.estimators import solution_of
from kmdstats.fitting.fit import Fit, refit
from kmdstats.fitting.task import Task
from kmdstats.inference.covariances.sandwich import Influence
from kmdstats.inference.overidentification import hansen_j
from kmdstats.inference.strength import WEAK
from kmdstats.inference.wald import wald_statistic
from kmdstats.progress import track
from kmdstats.report.comparison import NAMES, Comparison

NO_TEST = (np.nan, np.nan, np.nan)


def _estimate(fit: Fit) -> Estimate:
    return solution_of(fit.require_task("compare"), fit.estimator).estimate


def _difference(
    task: Task, first: Fit | None, second: Fit | None, names: list[str]
) -> tuple[float, ...]:
    """Hausman's test on the parameters ``names``, from the difference of the two influences."""
    if first is None or second is None or not (first.record.converged and second.record.converged):
        return NO_TEST
    names = [name for name in names if name not in first.record.held | second.record.held]

    def influence(fit: Fit) -> Array:
        whole, free = task.influence(_estimate(fit)), _estimate(fit).problem.model.names
        return whole.scores @ whole.to_estimates[[free.index(name) for name in names]].T

    one, other = influence(first), influence(second)
    differs = np.linalg.norm(one - other, axis=0) > 1e-5 * np.linalg.norm(one, axis=0)
    if not differs.any():
        return NO_TEST
    gaps = np.array([first.params[name] - second.params[name] for name in names])[differs]
    joint = Influence((one - other)[:, differs], np.eye(len(gaps)))
    statistic, df = wald_statistic(gaps, task.covariance(_estimate(first), joint))
    return statistic, stats.f.sf(statistic / df, df, first.record.sample.df_inference), df


def _hansen(task: Task, fit: Fit | None) -> tuple[float, ...]:
    if fit is None or not fit.record.converged:
        return NO_TEST
    estimate = _estimate(fit)
    assert isinstance(estimate, KernelEstimate)
    statistic, df = hansen_j(estimate, task.dependence)
    return statistic, stats.chi2.sf(statistic, df), df


def _weakest(fit: Fit) -> float:
    return min(fit.record.strength.values(), default=np.inf)


def compare(fit: Fit, as_result: Callable[[Fit], Any]) -> Comparison:
    """``as_result`` wraps a fit for the user."""
    task, fits, notes = fit.require_task("compare"), dict[str, Fit](), []
    with_diagonal = replace(task, options=replace(task.options, statistic="V"), saved=None)
    with quietly():
        for name in track(list(NAMES), len(NAMES)):
            own = (
                task
                if task.options.statistic == "V" or name in ("kmd", "efficient")
                else with_diagonal
            )
            try:
                fits[name] = refit(own, name)
            except (DataError, IdentificationError, UnsupportedError) as refusal:
                notes.append(f"{NAMES[name]} is left out. {refusal}")
        instrumented = [fits[name] for name in ("2sls", "efficient", "kmd") if name in fits]
        best = max(instrumented, key=lambda each: min(_weakest(each), WEAK), default=None)
        endogenous = [] if best is None else list(best.record.strength)
        if best is not None and _weakest(best) < WEAK:
            notes.append("With instruments this weak, the tests reject too often.")
        results = {name: as_result(each) for name, each in fits.items()}
        if "kmd" in fits:
            fits["kmd"].default_test = fit.default_test
        test = results["kmd"]._test_if_possible() if "kmd" in fits else None
        tests = {
            "endogeneity": _difference(task, fits.get("ols"), best, endogenous),
            "curvature": _difference(task, fits.get("2sls"), fits.get("kmd"), endogenous),
            "hansen": _hansen(task, fits.get("2sls")),
            "specification": (*(getattr(test, a, np.nan) for a in ("statistic", "pvalue")), np.nan),
        }
    frame = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "pvalue", "df"])
    controls = set(fit.specification.control_names)
    return Comparison(results, frame, best.estimator if best else "", endogenous, controls, notes)
