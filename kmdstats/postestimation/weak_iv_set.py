"""Confidence sets that invert the weak-instrument-robust test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats._utils.progress import track
from kmdstats.errors import (
    OptionError,
    UnsupportedError,
    listing,
)
from kmdstats.fitting.diagnostics.methods import UNTESTED_VALUES
from kmdstats.fitting.fit import Fit
from kmdstats.inference.identification.null_imposed import (
    Intervals,
    OutsideDomainError,
    QuadraticCurve,
    accepted_on_grid,
)
from kmdstats.inference.identification.subvector import (
    FAILURES,
    at_most_favourable,
)
from kmdstats.inference.resampling import Resampler
from kmdstats.options import DrawOptions
from kmdstats.postestimation.analytic import tf_interval
from kmdstats.postestimation.null_models import NullModels
from kmdstats.postestimation.weak_iv import (
    analytic_test,
    anderson_rubin,
    instruments_note,
    nuisance_and_equations,
    nuisance_note,
    null_imposed_test,
    require_endogenous,
    restricted_model,
    testable_name,
)
from kmdstats.report.outcomes import ConfidenceSet

#: The exact set evaluates every draw between the roots of all draws, so its work is quadratic.
MAX_SET_DRAWS = 100_000
#: Without a standard error, the search is scaled by this share of the estimate, or of one.
FALLBACK_UNIT = 0.1
#: Another seed seldom moves a p-value by more than this many of its standard errors.
SIMULATION_ERRORS = 2
#: Distances from the estimate in standard errors, dense near it and reaching over four million.
LINEAR_GRID = np.sinh(np.linspace(-16, 16, 641))
#: A nonlinear model is refitted at each point, so its grid is coarse and ends at 100.
NONLINEAR_GRID = np.sinh(np.linspace(-5.3, 5.3, 41))


def _one_parameter(fit: Fit, nulls: NullModels, param: Any, what: str) -> str:
    names = require_endogenous(nulls)
    if param is None and len(names) > 1:
        raise UnsupportedError(
            f"{what} is for one endogenous parameter, and {listing(names)} all are. Name it, as in "
            f"param={names[0]!r}."
        )
    return names[0] if param is None else testable_name(fit, nulls, param)


def tf_conf_int(fit: Fit, param: Any) -> tuple[float, float]:
    nulls = NullModels.of(fit, "tf_conf_int", is_linear=True)
    names = require_endogenous(nulls)
    if len(names) > 1 or not nulls.is_linear or fit.specification.is_system:
        raise UnsupportedError(
            "tf_conf_int is for one linear equation with one endogenous regressor. Use "
            "weak_iv_conf_set()."
        )
    if _one_parameter(fit, nulls, param, "tf_conf_int") != names[0]:
        raise OptionError(f"{param!r} is exogenous, so use conf_int. tF is for {names[0]!r}.")
    return tf_interval(fit, anderson_rubin(fit, names))


def weak_iv_conf_set(
    fit: Fit, param: Any, alpha: float, method: str, draws: DrawOptions
) -> ConfidenceSet:
    """The values of one parameter at which the robust test has p > ``alpha``."""
    nulls = NullModels.of(fit, "weak_iv_conf_set", method == "analytic")
    record = fit.record
    name = _one_parameter(fit, nulls, param, "weak_iv_conf_set")
    position = record.names.index(name)
    # The standard error only scales the search; the set does not rely on it.
    unit = np.sqrt(record.covariance[position, position])
    unit = float(unit) if unit > 0 else FALLBACK_UNIT * max(abs(nulls.minimum.params[name]), 1.0)
    if analytic := analytic_test(fit, nulls, [name], method):
        return analytic.conf_set(fit, alpha, unit)
    if draws.count > MAX_SET_DRAWS:
        raise OptionError(
            f"The work for a set grows with n_boot squared. Use at most {MAX_SET_DRAWS:,}."
        )
    draws.require_level(alpha)
    invert = _linear_set if nulls.is_linear else _set_on_grid
    conf_set, scanned = invert(nulls, name, alpha, unit, draws)
    notes = [
        instruments_note(fit),
        conf_set.note,
        nuisance_note(nuisance_and_equations(nulls, [name])[0]),
        _unstable_shape_note(scanned, alpha, draws.count),
    ]
    return replace(conf_set, estimate=fit.params[name], note=" ".join(filter(None, notes)))


def _unstable_shape_note(pvalues: Array, alpha: float, count: int) -> str:
    """A note if other draws could change the set's shape, and otherwise an empty string.

    With B = ``count`` draws, a p-value near α has the standard error √(α(1 − α) / B). The shape
    is the number of intervals and whether each end is accepted. ``pvalues`` are in order along
    the whole search.
    """

    def shape(level: float) -> tuple[int, bool, bool]:
        accepted = pvalues > level
        pieces = int(np.count_nonzero(np.diff(accepted, prepend=False) & accepted))
        return pieces, bool(accepted[0]), bool(accepted[-1])

    margin = SIMULATION_ERRORS * np.sqrt(alpha * (1 - alpha) / count)
    if len({shape(alpha + side * margin) for side in (-1, 0, 1)}) == 1:
        return ""
    return (
        "The shape of the set depends on the draws: another seed could make it empty, split or "
        f"unbounded, or undo that. Raise n_boot, say to {min(10 * count + 9, MAX_SET_DRAWS):,}."
    )


def _linear_set(
    nulls: NullModels, name: str, alpha: float, unit: float, draws: DrawOptions
) -> tuple[ConfidenceSet, Array]:
    """Return a linear model's set from one pass of draws, and p-values over the whole line.

    The residuals are linear in the parameter, so the statistic and each draw are quadratic in
    it. With m other endogenous parameters, ``forms`` is (1 + draws, m + 2, m + 2): the forms
    among the residuals, their slope in this parameter and their slopes in the others. For m = 0
    the ends of the set are roots of quadratics; otherwise they are found by bisection.
    """
    centre = nulls.minimum.params[name]
    others, tested = nuisance_and_equations(nulls, [name])
    forms = restricted_model(nulls, tested, {}, nulls.minimum.params).forms(
        [name, *others], Resampler(nulls.dependence, draws.rng, draws.count)
    )
    line = centre + unit * LINEAR_GRID
    if others:

        def pvalue(value: float) -> float:
            # The first row moves the residuals to this value; the rest keep the other slopes.
            mix = np.eye(len(others) + 2)[1:]
            mix[0, :2] = 1.0, value - centre
            values = at_most_favourable(mix @ forms @ mix.T)
            return (1 + np.count_nonzero(values[1:] >= values[0])) / len(values)

        pvalues: Callable[[Array], Array] = np.vectorize(pvalue)
        scanned = pvalues(line)
        accepted = accepted_on_grid(pvalue, line, scanned, alpha)
        intervals = _extend_to_bounds(accepted, line, -np.inf, np.inf)
    else:
        curve = QuadraticCurve.of(forms * np.outer([1, unit], [1, unit]), centre, unit)
        intervals = curve.accepted(alpha)
        pvalues = curve.pvalues
        scanned = curve.pvalues(line)
    grid = ConfidenceSet._grid(intervals, centre, unit)
    return ConfidenceSet(name, alpha, intervals, centre, grid, pvalues(grid)), scanned


def _extend_to_bounds(intervals: Intervals, grid: Array, low: float, high: float) -> Intervals:
    """A set that reaches the end of the search may go on, as far as the bounds allow."""
    return [(low if a == grid[0] else a, high if b == grid[-1] else b) for a, b in intervals]


def _set_on_grid(
    nulls: NullModels, name: str, alpha: float, unit: float, draws: DrawOptions
) -> tuple[ConfidenceSet, Array]:
    """Invert the test point by point, within the bounds or else ±100 standard errors."""
    centre = nulls.minimum.params[name]
    seed = draws.rng.bit_generator.state
    low, high = nulls.dataset.specification.parameters.bounds.get(name, (-np.inf, np.inf))
    grid: Array = centre + unit * NONLINEAR_GRID
    if np.isfinite(high - low):
        grid = np.append(grid, np.linspace(low, high, 21))
    grid = np.unique(np.clip(grid, low, high))

    can_bound = nulls.dataset.specification.link is None
    untested: list[float] = []
    undefined: list[float] = []

    def pvalue(value: float) -> float:
        draws.rng.bit_generator.state = seed  # the same multipliers at every value
        try:
            return null_imposed_test(nulls, {name: value}, draws).pvalue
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
            "no power."
        )
        if can_bound:
            note += " bounds= rules out such values."
    if undefined:
        note += " Values at which the residuals are undefined are left out."
    if untested:
        failure = (
            f"The test could not be computed at {len(untested)} values between {min(untested):.4g} "
            f"and {max(untested):.4g}. They stay in the set, which may therefore be too wide."
        )
        if can_bound:
            failure += " Give bounds= that keep the parameters where the model is well behaved."
        UNTESTED_VALUES.warn(failure)
        note += " " + failure
    intervals = _extend_to_bounds(intervals, grid, low, high)
    return ConfidenceSet(name, alpha, intervals, centre, grid, shown, note), pvalues
