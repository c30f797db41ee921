"""A step for each row, over which the terms that use a variable are as good as straight.

One step cannot serve all rows. Through log(1 + income), an income of zero needs a step far under
1, which at an income of a million would be lost to rounding.
"""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import UnsupportedError, listing
from kmdstats.postestimation.margins.scenarios import Scenarios
from kmdstats.postestimation.prediction import right_side_codes

#: The first step, in standard deviations; each further one is `SHRINKAGE` times smaller.
FIRST_STEP = 1e-4
SHRINKAGE = 8.0
#: Enough to reach 1e-26 standard deviations, for the log of a variable with such a range.
MOST_STEPS = 25
#: Slopes over two successive steps that agree this well are the derivative.
AGREEMENT = 1e-7
#: Rounding error in a term's value, and the least step, as shares of the value.
ROUNDING = 16 * np.finfo(float).eps
LEAST_STEP = 1e-13


def step_function_error(codes: list[str], variable: str) -> UnsupportedError:
    return UnsupportedError(
        f"{listing(codes)} is a step function of {variable!r}, which so has no derivative. "
        "Compare predict at two values."
    )


def _ends(values: Array, step: Array, observed: Array) -> tuple[Array, Array]:
    """A step each way, but not out of the data's range, where a spline or a root may end."""
    low = np.maximum(values - step, np.where(values >= observed.min(), observed.min(), -np.inf))
    high = np.minimum(values + step, np.where(values <= observed.max(), observed.max(), np.inf))
    return low, high


def _term_values(scenarios: Scenarios, code: str, changes: dict[str, object]) -> Array:
    """The (n, width) values of one factor, which may be undefined in some rows."""
    factor = scenarios.fit.specification.factors[code]
    return factor.evaluate(scenarios.evaluation(changes).columns, None, scenarios.fit.params)


def _steps_for(
    scenarios: Scenarios, code: str, variable: str, point: dict[str, object], values: Array
) -> Array:
    """Each row's step for the factor ``code``; NaN where its slope grows without limit."""
    observed = np.asarray(scenarios.dataset.sample.column(variable), dtype=float)

    def at(where: Array) -> Array:
        return _term_values(scenarios, code, point | {variable: where})

    def slopes_over(step: Array) -> tuple[Array, Array]:
        """The difference quotients, and how much of them may be rounding."""
        low, high = _ends(values, step, observed)
        below = at(low)
        above = at(high)
        width = (high - low)[:, None]
        return (above - below) / width, ROUNDING * (np.abs(above) + np.abs(below)) / width

    typical = np.ptp(at(observed), axis=0) / (np.ptp(observed) or 1.0)
    step = np.maximum(FIRST_STEP * (observed.std() or 1.0), SHRINKAGE * LEAST_STEP * np.abs(values))
    chosen = np.full(len(values), np.nan)
    slopes = slopes_over(step)[0]
    is_flat = np.ones(len(values), dtype=bool)
    for remaining in reversed(range(MOST_STEPS)):
        is_open = np.isnan(chosen) & (step >= LEAST_STEP * np.abs(values))
        if not is_open.any():
            break
        finer, rounding = slopes_over(step / SHRINKAGE)
        agrees = np.abs(finer - slopes) <= AGREEMENT * (np.abs(finer) + typical) + rounding
        if not remaining:
            agrees |= np.abs(finer) < np.abs(slopes)  # as x^1.1 at zero, whose slope fades slowly
        settled = is_open & agrees.all(axis=1) & np.isfinite(finer).all(axis=1)
        chosen[settled] = step[settled]
        is_flat[settled] = ~finer[settled].any(axis=1)
        step = np.where(is_open, step / SHRINKAGE, step)
        slopes = finer
    if is_flat.all() and (at(values) != at(np.roll(values, 1))).any():
        raise step_function_error([code], variable)
    return chosen


def row_intervals(
    scenarios: Scenarios, variable: str, point: dict[str, object], values: Array, ignored: Array
) -> tuple[Array, Array]:
    """The ends of an interval around each of the (n,) ``values`` of ``variable``.

    Other columns are set to the ``point``. The ``ignored`` rows need no finite derivative.
    """
    specification = scenarios.fit.specification
    observed = np.asarray(scenarios.dataset.sample.column(variable), dtype=float)
    steps = np.full(len(values), np.inf)
    for code in dict.fromkeys(right_side_codes(specification)):
        if variable not in specification.factors[code].columns:
            continue
        with np.errstate(all="ignore"):
            factor_steps = _steps_for(scenarios, code, variable, point, values)
        if (failed := np.isnan(factor_steps) & ~ignored).any():
            raise UnsupportedError(
                f"{code!r} has no finite derivative at {variable} = {values[failed][0]:g}, in "
                f"{failed.sum():,} rows. Give another value in at=, or compare predict at two."
            )
        steps = np.fmin(steps, factor_steps)
    steps[np.isinf(steps)] = FIRST_STEP * (observed.std() or 1.0)
    return _ends(values, steps, observed)
