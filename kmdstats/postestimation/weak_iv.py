"""Run a fit's weak-instrument-robust test, and invert it."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.errors import (
    DataError,
    IdentificationError,
    InferenceWarning,
    OptionError,
    UnsupportedError,
    listing,
    warn,
)
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.task import Task
from kmdstats.inference.null_imposed import (
    OutsideDomainError,
    QuadraticCurve,
    accepted_on_grid,
    null_imposed,
    restrict,
)
from kmdstats.inference.resampling import Resampler, TestResult
from kmdstats.options import DrawOptions
from kmdstats.progress import track
from kmdstats.report.outcomes import ConfidenceSet, HypothesisTest

MAX_SET_DRAWS = 100_000


def _endogenous(task: Task) -> list[str]:
    task.dependence.require_testable()
    if not (names := [*task.endogenous, *task.minimum.convergence.on_bounds]):
        raise UnsupportedError("The model has no endogenous regressor. Use t_test or conf_int.")
    return names


def _hypothesis(names: list[str], value: Any) -> dict[str, float]:
    if isinstance(value, Mapping | pd.Series):
        values = [value[name] for name in names] if set(value.keys()) == set(names) else []
    else:
        values = list(np.ravel(value))
    if len(values) != len(names) or not all(
        isinstance(v, Real) and np.isfinite(float(v)) for v in values
    ):
        raise OptionError(
            f"value must give one number for each of {listing(names, 20)}; got {value!r}."
        )
    return {name: float(number) for name, number in zip(names, values)}


def _null_imposed_test(task: Task, held: dict[str, float], draws: DrawOptions) -> TestResult:
    restricted = restrict(task.problem, held, task.minimum.params)
    resampler = Resampler(task.dependence, draws.rng, draws.count)
    (values,) = null_imposed(
        task.problem, restricted.annihilators, [restricted.residuals], resampler
    )
    return TestResult.from_draws(values[0], values[1:])


def weak_iv_test(fit: Fit, value: Any, draws: DrawOptions) -> HypothesisTest:
    task = fit.require_task("weak_iv_test")
    held = _hypothesis(_endogenous(task), value)
    null = ", ".join(f"{name} = {number:g}" for name, number in held.items())
    heading = ("Weak-instrument-robust test", f"{null}, and the model holds")
    return HypothesisTest._of(heading, "null-imposed", _null_imposed_test(task, held, draws))


def weak_iv_conf_set(fit: Fit, alpha: float, draws: DrawOptions) -> ConfidenceSet:
    task, record = fit.require_task("weak_iv_conf_set"), fit.record
    name, *others = _endogenous(task)
    if others:
        raise UnsupportedError(
            f"weak_iv_conf_set needs one endogenous parameter, but {listing([name, *others])} all "
            "are. Test joint values with weak_iv_test, or hold the others with fixed=."
        )
    if draws.count > MAX_SET_DRAWS:
        raise OptionError(
            f"The work for a set grows with n_boot squared. Use at most {MAX_SET_DRAWS:,}."
        )
    if alpha < 1 / (draws.count + 1):
        raise OptionError(
            f"With n_boot={draws.count} no p-value can reach alpha={alpha}. Raise n_boot."
        )
    centre, position = task.minimum.params[name], record.names.index(name)
    unit = np.sqrt(record.covariance[position, position])
    unit = float(unit) if unit > 0 else 0.1 * max(abs(centre), 1.0)
    model = task.problem.model
    if len(model.start):
        return _set_on_grid(task, name, alpha, unit, draws)
    fits = [
        restrict(task.problem, {name: centre + t * unit}, task.minimum.params) for t in (-1, 0, 1)
    ]
    resampler = Resampler(task.dependence, draws.rng, draws.count)
    values = null_imposed(
        task.problem, fits[0].annihilators, [f.residuals for f in fits], resampler
    )
    curve = QuadraticCurve.through(values, centre, unit)
    intervals = curve.accepted(alpha)
    marks = [centre - 3 * unit, centre + 3 * unit, *filter(np.isfinite, np.ravel(intervals))]
    margin = 0.3 * np.ptp(marks)
    grid = np.linspace(min(marks) - margin, max(marks) + margin, 400)
    return ConfidenceSet(name, alpha, intervals, centre, grid, curve.pvalues(grid))


def _set_on_grid(
    task: Task, name: str, alpha: float, unit: float, draws: DrawOptions
) -> ConfidenceSet:
    """Invert the test point by point, within the bounds or else ±100 standard errors."""
    centre, seed = task.minimum.params[name], draws.rng.bit_generator.state
    low, high = task.dataset.specification.parameters.bounds.get(name, (-np.inf, np.inf))
    grid: Array = centre + unit * np.sinh(np.linspace(-5.3, 5.3, 41))
    if np.isfinite(high - low):
        grid = np.append(grid, np.linspace(low, high, 21))
    grid = np.unique(np.clip(grid, low, high))

    untested, undefined = list[float](), list[float]()

    def pvalue(value: float) -> float:
        draws.rng.bit_generator.state = seed  # the same multipliers at every value
        try:
            return _null_imposed_test(task, {name: value}, draws).pvalue
        except OutsideDomainError:
            undefined.append(value)
            return 0.0
        except (DataError, IdentificationError, np.linalg.LinAlgError):
            untested.append(value)
            return 1.0

    pvalues = np.array([pvalue(value) for value in track(grid, len(grid))])
    intervals = accepted_on_grid(pvalue, grid, pvalues, alpha)
    pvalues[np.isin(grid, untested + undefined)] = np.nan
    # A set that reaches the end of the search may go on, as far as the bounds allow.
    widened = [(low if a == grid[0] else a, high if b == grid[-1] else b) for a, b in intervals]
    note = f"Searched from {grid[0]:.4g} to {grid[-1]:.4g}."
    if undefined:
        note += " Values at which the residuals are undefined are left out."
    if untested:
        failure = (
            f"The test could not be computed at {len(untested)} values between {min(untested):.4g} "
            f"and {max(untested):.4g}. They stay in the set, which may therefore be too wide. Give "
            "bounds=, or hold other nonlinear parameters with fixed=."
        )
        warn(failure, InferenceWarning)
        note += " " + failure
    return ConfidenceSet(name, alpha, widened, centre, grid, pvalues, note)
