"""Average effects of each variable, by the chain rule through the right side η.

With g the outcome's scale, a row's slope is g′(η) ∂η/∂x, and its difference between two levels
is g(η₁) − g(η₀). An elasticity in x multiplies the slope by x.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats._utils.validation import choice
from kmdstats.data.columns import is_numeric
from kmdstats.data.labels import levels_of, positions_among
from kmdstats.errors import DataError, UnsupportedError, listing
from kmdstats.fitting.diagnostics.methods import UNIDENTIFIED_EFFECT
from kmdstats.fitting.fit import Fit
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.expressions.expression import parse
from kmdstats.postestimation.margins.identification import (
    is_determined_by_others,
    moves_dropped_controls,
)
from kmdstats.postestimation.margins.scales import on_scale
from kmdstats.postestimation.margins.scenarios import Scenarios
from kmdstats.postestimation.margins.steps import row_intervals, step_function_error
from kmdstats.postestimation.margins.variance import standard_error
from kmdstats.postestimation.prediction import right_side_codes
from kmdstats.report.margins import MarginalEffects

METHODS = ("dydx", "eyex", "eydx", "dyex")
#: A sum that is this small beside its terms is the rounding error of their difference quotients.
CANCELLED = 1e-10
AVERAGED = "Effects are averaged over the rows used."
NO_VARIABLE = "The right side has no variable, and so no marginal effect. See params."


@dataclass(frozen=True)
class AverageEffect:
    """One ``equation``'s effect, with its derivatives in ``params`` and in each row's η."""

    label: str
    equation: int
    value: float
    gradient: Array
    shifts: Array
    is_identified: bool


def _average(weights: Array, values: Array) -> Array:
    """Σᵢ wᵢvᵢ, and exactly zero where only rounding is left, as of a centred variable's mean."""
    total = weights @ values
    return np.where(np.abs(total) > CANCELLED * (np.abs(weights) @ np.abs(values)), total, 0.0)


def _levels(scenarios: Scenarios, variable: str) -> list[Any] | None:
    """The values between which ``variable`` has differences; None if it has a derivative."""
    specification = scenarios.fit.specification
    column = scenarios.dataset.sample.column(variable)
    factors = [specification.factors[code] for code in right_side_codes(specification)]
    labels = [factor for factor in factors if factor.levels and variable in factor.columns]
    if named := [factor for factor in labels if parse(factor.code).column == variable]:
        return list(named[0].levels or ())
    if not is_numeric(column) or pd.Series(column).nunique() == 2:
        return list(levels_of(column)[1])
    if labels:
        raise step_function_error([factor.code for factor in labels], variable)
    return None


def _differences(
    scenarios: Scenarios, variable: str, levels: list[Any], method: str, point: dict[str, Any]
) -> Iterator[AverageEffect]:
    """The average of g(η₁) − g(η₀), for each level against the first."""
    if method.endswith("ex"):
        raise UnsupportedError(
            f"{variable!r} is discrete, so it cannot change by a percentage. Use 'dydx' or 'eydx'."
        )
    weights = scenarios.weights
    in_logs = method == "eydx"
    observed = positions_among(scenarios.dataset.sample.column(variable), levels)
    before = scenarios.evaluation(point | {variable: levels[0]})
    base = scenarios.response(before)
    for position, level in enumerate(levels[1:], start=1):
        after = scenarios.evaluation(point | {variable: level})
        changed = scenarios.response(after)
        is_confounded = is_determined_by_others(
            scenarios.dataset, variable, 1.0 * (observed == position)
        )
        for e in range(len(base.slopes)):
            outcome0, slope0, _ = on_scale(scenarios, e, base.values[:, e], in_logs)
            outcome1, slope1, _ = on_scale(scenarios, e, changed.values[:, e], in_logs)
            yield AverageEffect(
                f"{variable}: {level} against {levels[0]}",
                e,
                float(_average(weights, outcome1 - outcome0)),
                _average(
                    weights, slope1[:, None] * changed.slopes[e] - slope0[:, None] * base.slopes[e]
                ),
                weights * (slope1 - slope0),
                not (is_confounded or moves_dropped_controls(before, after, weights * slope1)),
            )


def _changes(
    scenarios: Scenarios, below: Evaluation, above: Evaluation
) -> Iterator[tuple[Array, Array]]:
    """For each equation, the change in the (n,) right side and in its (n, k) gradient.

    The terms are differenced before they are added up, so that large ones cost no digits.
    """
    fit = scenarios.fit
    is_coefficient = ~np.isin(fit.record.names, list(fit.specification.parameters.start))
    coefficients = fit.record.params * is_coefficient
    only_named = dict(zip(fit.record.names, fit.record.params - coefficients))
    beside_terms = above.right_sides(only_named) - below.right_sides(only_named)
    pairs = zip(scenarios.plain(below).slopes, scenarios.plain(above).slopes)
    for e, (low, high) in enumerate(pairs):
        yield (high - low) @ coefficients + beside_terms[:, e], high - low


def _slopes(
    scenarios: Scenarios, variable: str, method: str, point: dict[str, Any]
) -> Iterator[AverageEffect]:
    """The average of g′(η) ∂η/∂x, times x for an elasticity."""
    observed = np.asarray(scenarios.dataset.sample.column(variable), dtype=float)
    if np.isnan(observed).any():
        raise DataError(f"{variable!r} is missing in some of the rows used, where it has no slope.")
    values = np.full(len(observed), point[variable], float) if variable in point else observed
    weights = scenarios.weights * (values if method.endswith("ex") else 1.0)
    response = scenarios.response(scenarios.evaluation(point))
    is_confounded = is_determined_by_others(scenarios.dataset, variable, observed)

    low, high = row_intervals(scenarios, variable, point, values, ignored=weights == 0)
    below = scenarios.evaluation(point | {variable: low})
    above = scenarios.evaluation(point | {variable: high})
    weights = weights / np.where(high > low, high - low, np.inf)
    for e, (change, gradient_change) in enumerate(_changes(scenarios, below, above)):
        _, slope, bend = on_scale(scenarios, e, response.values[:, e], method.startswith("ey"))
        shifts = weights * bend * change
        yield AverageEffect(
            variable,
            e,
            float(_average(weights * slope, change)),
            shifts @ response.slopes[e] + _average(weights * slope, gradient_change),
            shifts,
            not (is_confounded or moves_dropped_controls(below, above, weights * slope)),
        )


def _require_effect(scenarios: Scenarios, variable: str) -> None:
    specification = scenarios.fit.specification
    scenarios.require_settable(variable)
    for equation in specification.equations:
        side = specification.factors[equation.outcome or ""]
        if variable in side.columns or not side.columns:
            raise UnsupportedError(
                f"The left side {side.code!r} must be an outcome that does not hold {variable!r}. "
                "Solve the equation for the outcome, or use delta_method."
            )


def _rows(
    scenarios: Scenarios, variable: str, method: str, points: list[dict[str, Any]], is_named: bool
) -> list[tuple[str, float, float]]:
    """The label, estimate and standard error of each effect; both NaN if it is not identified.

    The labels show the values of the ``points`` if the user ``is_named`` them.
    """
    fit = scenarios.fit
    _require_effect(scenarios, variable)
    levels = _levels(scenarios, variable)
    rows = []
    for point in points:
        where = "".join(f", {name} = {value}" for name, value in point.items()) if is_named else ""
        if levels is None:
            effects = _slopes(scenarios, variable, method, point)
        else:
            effects = _differences(scenarios, variable, levels, method, point)
        for effect in effects:
            label = effect.label + where
            if fit.specification.is_system:
                label = f"{fit.record.outcomes[effect.equation]}, {label}"
            if effect.is_identified:
                error = standard_error(fit, effect.gradient, effect.shifts, effect.equation)
                rows.append((label, effect.value, error))
            else:
                rows.append((label, np.nan, np.nan))
    return rows


def marginal_effects(
    fit: Fit, variable: str | None, method: str, at: Any, distribution: Any
) -> MarginalEffects:
    """The effects of ``variable``, or for None of every variable that has any."""
    scenarios = Scenarios(fit, fit.require_task("get_margeff").dataset)
    method = choice(method, "method", METHODS)
    points = list(scenarios.points(at))
    for point in points:  # a level that the fit did not see is an error for every variable alike
        scenarios.evaluation(point).right_sides(fit.params)
    is_typical = isinstance(at, str) and at != "overall"
    notes = [f"Numeric columns are at their {at}." if is_typical else AVERAGED]

    rows = []
    refusals = []
    for name in scenarios.variables if variable is None else [variable]:
        try:
            rows += _rows(scenarios, name, method, points, is_named=not is_typical)
        except (UnsupportedError, DataError) as refusal:
            if variable is not None:
                raise
            refusals.append(refusal)
            notes.append(f"{name} is left out. {refusal}")
    if not rows:
        raise refusals[0] if refusals else UnsupportedError(NO_VARIABLE)

    labels, estimates, errors = zip(*rows)
    if unidentified := [label for label, value, _ in rows if np.isnan(value)]:
        notes.append(
            f"Not identified: the effect of {listing(unidentified, 3)}. It cannot change while the "
            "other controls and the fixed effects are held, so it is left blank."
        )
        UNIDENTIFIED_EFFECT.warn(notes[-1])
    return MarginalEffects(
        np.array(estimates), np.array(errors), list(labels), method, notes, distribution
    )
