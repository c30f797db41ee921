"""Run a fit's weak-instrument-robust test, and invert it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats._utils.progress import track
from kmdstats.errors import (
    OptionError,
    UnsupportedError,
    listing,
)
from kmdstats.fitting.diagnostics.methods import UNTESTED_VALUES
from kmdstats.fitting.fit import Fit
from kmdstats.formula.restrictions import parameter_position
from kmdstats.inference.identification.null_imposed import (
    Intervals,
    OutsideDomainError,
    QuadraticCurve,
    Restricted,
    accepted_on_grid,
)
from kmdstats.inference.identification.subvector import (
    FAILURES,
    NuisanceSearch,
    at_most_favourable,
)
from kmdstats.inference.resampling import Resampler, TestResult
from kmdstats.options import DrawOptions
from kmdstats.postestimation.null_models import NullModels
from kmdstats.report.outcomes import ConfidenceSet, HypothesisTest

MAX_SET_DRAWS = 100_000


def _endogenous(nulls: NullModels) -> list[str]:
    nulls.dependence.require_testable()
    if not (names := nulls.endogenous):
        raise UnsupportedError("The model has no endogenous regressor. Use t_test or conf_int.")
    return names


def _testable(fit: Fit, nulls: NullModels, name: Any) -> str:
    """``name`` as the model spells it."""
    name = fit.record.names[parameter_position(str(name), fit.record.names)]
    if name not in nulls.problem.model.names:
        raise OptionError(
            f"{name!r} is fixed or a control, so it has no robust test. Choose from "
            f"{listing(nulls.problem.model.names)}."
        )
    return name


def _hypothesis(fit: Fit, nulls: NullModels, value: Any) -> dict[str, float]:
    names = _endogenous(nulls)
    if isinstance(value, Mapping | pd.Series) and len(value):
        given = dict(value.items())
        names, values = [_testable(fit, nulls, name) for name in given], list(given.values())
    else:
        values = list(np.ravel(value))
    if len(values) != len(names) or not all(
        isinstance(v, Real) and np.isfinite(float(v)) for v in values
    ):
        raise OptionError(
            f"value must give one number for each of {listing(names, 20)}, or be a dict with "
            f"some of them; got {value!r}."
        )
    for name, number in zip(names, values):
        low, high = fit.specification.parameters.bounds.get(name, (-np.inf, np.inf))
        if len(names) < len(_endogenous(nulls)) and not low <= number <= high:
            raise OptionError(f"{name} = {number} lies outside its bounds. Test a value inside.")
    return {name: float(number) for name, number in zip(names, values)}


def _scope(nulls: NullModels, held: Collection[str]) -> tuple[list[str], Array | bool]:
    """The other endogenous parameters that matter, and the equations to test.

    Equations without a tested parameter would only add noise, in units of their own.
    """
    others = [name for name in _endogenous(nulls) if name not in held]
    estimate = nulls.minimum
    enters = dict(
        zip(estimate.problem.model.names, np.transpose(estimate.expansion.slopes.any(axis=1)))
    )
    if not others or not all(name in enters for name in held):
        return others, True
    tested = np.any([enters[name] for name in held], axis=0)
    return [name for name in others if (enters.get(name, tested) & tested).any()], tested


def _restricted(
    nulls: NullModels, tested: Array | bool, held: dict[str, float], start: dict[str, float]
) -> Restricted:
    """The endogenous parameters that are not ``held`` stay at ``start``."""
    held = {name: start[name] for name in _endogenous(nulls)} | held
    return replace(nulls.restricted(held, start), tested=tested)


def _null_imposed_test(nulls: NullModels, held: dict[str, float], draws: DrawOptions) -> TestResult:
    fitted, (others, tested) = nulls.minimum.params, _scope(nulls, held)
    if others and not nulls.is_linear:
        bounds = nulls.dataset.specification.parameters.bounds
        limits = {name: bounds.get(name, (-np.inf, np.inf)) for name in others}
        search = NuisanceSearch(partial(_restricted, nulls, tested), nulls.dependence, limits)
        with np.errstate(all="ignore"):
            with suppress(*FAILURES):
                fitted = fitted | nulls.minimum_given(held)
            at, others = search(held, fitted), []
    else:
        at = _restricted(nulls, tested, held, fitted)
    forms = at.forms(others, Resampler(nulls.dependence, draws.rng, draws.count))
    values = at_most_favourable(forms) if others else forms[:, 0, 0]
    return TestResult.from_draws(values[0], values[1:])


def _kind(fit: Fit) -> str:
    return (
        "It uses the instruments linearly, as Anderson and Rubin do."
        * fit.estimator.has_linear_instruments
    )


def _profiled(others: list[str]) -> str:
    return f"It holds whatever the values and strength of {listing(others)}." * bool(others)


def weak_iv_test(fit: Fit, value: Any, draws: DrawOptions) -> HypothesisTest:
    nulls = NullModels.of(fit, "weak_iv_test")
    held = _hypothesis(fit, nulls, value)
    null = ", ".join(f"{name} = {number:g}" for name, number in held.items())
    heading = ("Weak-instrument-robust test", f"{null}, and the model holds")
    found, note = _null_imposed_test(nulls, held, draws), _profiled(_scope(nulls, held)[0])
    return HypothesisTest._of(heading, "null-imposed", found, note=f"{_kind(fit)} {note}".strip())


def weak_iv_conf_set(fit: Fit, param: Any, alpha: float, draws: DrawOptions) -> ConfidenceSet:
    nulls, record = NullModels.of(fit, "weak_iv_conf_set"), fit.record
    names = _endogenous(nulls)
    if param is None and len(names) > 1:
        raise UnsupportedError(
            f"weak_iv_conf_set is for one endogenous parameter, and {listing(names)} all are. "
            f"Name it, as in param={names[0]!r}."
        )
    if draws.count > MAX_SET_DRAWS:
        raise OptionError(
            f"The work for a set grows with n_boot squared. Use at most {MAX_SET_DRAWS:,}."
        )
    if alpha < 1 / (draws.count + 1):
        raise OptionError(
            f"With n_boot={draws.count} no p-value can reach alpha={alpha}. Raise n_boot."
        )
    name = names[0] if param is None else _testable(fit, nulls, param)
    position = record.names.index(name)
    unit = np.sqrt(record.covariance[position, position])
    unit = float(unit) if unit > 0 else 0.1 * max(abs(nulls.minimum.params[name]), 1.0)
    invert = _linear_set if nulls.is_linear else _set_on_grid
    found, scanned = invert(nulls, name, alpha, unit, draws)
    notes = [
        _kind(fit),
        found.note,
        _profiled(_scope(nulls, [name])[0]),
        _unsettled(scanned, alpha, draws.count),
    ]
    return replace(found, estimate=fit.params[name], note=" ".join(filter(None, notes)))


def _unsettled(pvalues: Array, alpha: float, count: int) -> str:
    """Whether other draws could change the shape, from ``pvalues`` in order over the whole line."""

    def shape(level: float) -> tuple[int, bool, bool]:
        accepted = pvalues > level
        pieces = int(np.count_nonzero(np.diff(accepted, prepend=False) & accepted))
        return pieces, bool(accepted[0]), bool(accepted[-1])

    margin = 2 * np.sqrt(alpha * (1 - alpha) / count)
    if len({shape(alpha + side * margin) for side in (-1, 0, 1)}) == 1:
        return ""
    return (
        "The shape of the set depends on the draws: another seed could make it empty, split or "
        f"unbounded, or undo that. Raise n_boot, say to {min(10 * count + 9, MAX_SET_DRAWS):,}."
    )


def _linear_set(
    nulls: NullModels, name: str, alpha: float, unit: float, draws: DrawOptions
) -> tuple[ConfidenceSet, Array]:
    """The set from one pass of draws, and p-values over the whole line."""
    centre, (others, tested) = nulls.minimum.params[name], _scope(nulls, [name])
    forms = _restricted(nulls, tested, {}, nulls.minimum.params).forms(
        [name, *others], Resampler(nulls.dependence, draws.rng, draws.count)
    )
    line = centre + unit * np.sinh(np.linspace(-16, 16, 641))
    if others:

        def pvalue(value: float) -> float:
            mix = np.eye(len(others) + 2)[1:]
            mix[0, :2] = 1.0, value - centre
            values = at_most_favourable(mix @ forms @ mix.T)
            return (1 + np.count_nonzero(values[1:] >= values[0])) / len(values)

        pvalues: Callable[[Array], Array] = np.vectorize(pvalue)
        scanned = pvalues(line)
        found = accepted_on_grid(pvalue, line, scanned, alpha)
        intervals = _opened(found, line, -np.inf, np.inf)
    else:
        curve = QuadraticCurve.of(forms * np.outer([1, unit], [1, unit]), centre, unit)
        intervals, pvalues, scanned = curve.accepted(alpha), curve.pvalues, curve.pvalues(line)
    marks = [centre - 3 * unit, centre + 3 * unit, *filter(np.isfinite, np.ravel(intervals))]
    margin = 0.3 * np.ptp(marks)
    grid = np.linspace(min(marks) - margin, max(marks) + margin, 400)
    return ConfidenceSet(name, alpha, intervals, centre, grid, pvalues(grid)), scanned


def _opened(intervals: Intervals, grid: Array, low: float, high: float) -> Intervals:
    """A set that reaches the end of the search may go on, as far as the bounds allow."""
    return [(low if a == grid[0] else a, high if b == grid[-1] else b) for a, b in intervals]


def _set_on_grid(
    nulls: NullModels, name: str, alpha: float, unit: float, draws: DrawOptions
) -> tuple[ConfidenceSet, Array]:
    """Invert the test point by point, within the bounds or else ±100 standard errors."""
    centre, seed = nulls.minimum.params[name], draws.rng.bit_generator.state
    low, high = nulls.dataset.specification.parameters.bounds.get(name, (-np.inf, np.inf))
    grid: Array = centre + unit * np.sinh(np.linspace(-5.3, 5.3, 41))
    if np.isfinite(high - low):
        grid = np.append(grid, np.linspace(low, high, 21))
    grid = np.unique(np.clip(grid, low, high))

    can_bound = nulls.dataset.specification.link is None
    untested, undefined = list[float](), list[float]()

    def pvalue(value: float) -> float:
        draws.rng.bit_generator.state = seed  # the same multipliers at every value
        try:
            return _null_imposed_test(nulls, {name: value}, draws).pvalue
        except OutsideDomainError:
            undefined.append(value)
            return 0.0
        except FAILURES:
            untested.append(value)
            return 1.0

    pvalues = np.array([pvalue(value) for value in track(grid, len(grid))])
    intervals = accepted_on_grid(pvalue, grid, pvalues, alpha)
    shown = np.where(np.isin(grid, untested + undefined), np.nan, pvalues)
    note = f"Searched from {grid[0]:.4g} to {grid[-1]:.4g}."
    if len(intervals) > 1:
        note += (
            " Far from the estimate a few rows can dominate the residuals, which leaves the test "
            "no power." + " bounds= rules out such values." * can_bound
        )
    if undefined:
        note += " Values at which the residuals are undefined are left out."
    if untested:
        failure = (
            f"The test could not be computed at {len(untested)} values between {min(untested):.4g} "
            f"and {max(untested):.4g}. They stay in the set, which may therefore be too wide."
            + " Give bounds= that keep the parameters where the model is well behaved."
            * can_bound
        )
        UNTESTED_VALUES.warn(failure)
        note += " " + failure
    return ConfidenceSet(
        name, alpha, _opened(intervals, grid, low, high), centre, grid, shown, note
    ), pvalues
