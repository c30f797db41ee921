"""The scale on which an effect is measured: the outcome's own, or its log."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import is_numeric
from kmdstats.errors import UnsupportedError
from kmdstats.formula.link import outcome_scale
from kmdstats.postestimation.margins.scenarios import Scenarios

#: Doubling adds the same amount to a logarithm on every row, up to this relative error.
CONSTANT_CHANGE = 1e-5
#: Doubling doubles a multiple of y up to this relative error, which allows for single precision.
PROPORTIONAL = 1e-6


def _log_unit(scenarios: Scenarios, equation: int) -> float:
    """The left side's change for a unit of log y; 0 where it is a multiple of y itself.

    We tell the two apart by doubling y, which doubles cy and adds c log 2 to c log y.
    """
    specification = scenarios.fit.specification
    dataset = scenarios.dataset
    side = specification.factors[specification.equations[equation].outcome or ""]
    if side.levels or side.is_plain_number:
        return 0.0
    name = side.columns[0]
    if not side.parameters and is_numeric(dataset.sample.column(name)):
        # On all rows, since the left side may be a lead or a lag.
        columns = dataset.sample.columns
        twice = type(columns)(columns.values | {name: 2.0 * columns.values[name]}, columns.index)
        plain = dataset.evaluation.values(side.code)
        doubled = side.evaluate(twice, dataset.sample.rows, {})
        if np.allclose(doubled, 2 * plain, rtol=PROPORTIONAL, atol=0):
            return 0.0
        change = doubled - plain
        if np.ptp(change) < CONSTANT_CHANGE * change.mean():
            return float(change.mean() / np.log(2))
    raise UnsupportedError(
        f"The left side {side.code!r} is neither an outcome nor its log, so the right side "
        "gives no elasticity. Use 'dydx' or 'dyex', which are on the left side's scale."
    )


def on_scale(
    scenarios: Scenarios, equation: int, index: Array, in_logs: bool
) -> tuple[Array, Array, Array]:
    """g(η), g′(η) and g″(η), where g takes the (n,) right side η to the outcome or its log."""
    mean, slope, bend = outcome_scale(scenarios.fit.specification.link, index)
    if not in_logs:
        return mean, slope, bend
    if unit := _log_unit(scenarios, equation):
        return mean / unit, slope / unit, bend / unit
    if mean.min() <= 0 <= mean.max():
        raise UnsupportedError(
            f"The fitted value is zero or negative in {np.mean(mean <= 0):.1%} of the rows, "
            "where it has no elasticity. Use at='mean', 'dydx', or family='poisson'."
        )
    return np.log(np.abs(mean)), slope / mean, bend / mean - (slope / mean) ** 2
