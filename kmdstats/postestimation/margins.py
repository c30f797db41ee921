"""Average slopes, elasticities and differences of the structural function."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.data.columns import is_numeric
from kmdstats.data.labels import levels_of
from kmdstats.errors import DataError, FormulaError, UnsupportedError, listing
from kmdstats.fitting.fit import Fit
from kmdstats.formula.expression import parse
from kmdstats.options import choice
from kmdstats.postestimation.contrasts import contrast_covariance
from kmdstats.postestimation.prediction import right_side_codes
from kmdstats.postestimation.scenarios import Response, Scenarios
from kmdstats.report.margins import MarginalEffects

METHODS = ("dydx", "eyex", "eydx", "dyex")
STEP = 1e-4


def _levels(scenarios: Scenarios, variable: str) -> list[Any] | None:
    """The values between which ``variable`` has differences; None if it has a derivative."""
    specification, column = scenarios.fit.specification, scenarios.dataset.sample.column(variable)
    factors = [specification.factors[code] for code in right_side_codes(specification)]
    steps = [factor for factor in factors if factor.levels and variable in factor.columns]
    if named := [factor for factor in steps if parse(factor.code).column == variable]:
        return list(named[0].levels or ())
    if not is_numeric(column) or pd.Series(column).nunique() == 2:
        return list(levels_of(column)[1])
    if steps:
        raise _step_error([factor.code for factor in steps], variable)
    return None


def _log_units(scenarios: Scenarios) -> list[float]:
    """For each left side, its change for a unit of log y; 0 where it is a multiple of y itself."""
    specification, evaluation, units = scenarios.fit.specification, scenarios.dataset.evaluation, []
    for equation in specification.equations:
        side = specification.factors[equation.outcome or ""]
        if side.levels or side.is_plain_number:
            units.append(0.0)
            continue
        if not side.parameters and is_numeric(
            y := scenarios.dataset.sample.column(side.columns[0])
        ):
            plain = evaluation.values(side.code)
            doubled = scenarios.evaluation({side.columns[0]: 2.0 * y}).values(side.code)
            is_level, change = np.allclose(doubled, 2 * plain, 1e-6, 0), doubled - plain
            if is_level or np.ptp(change) < 1e-5 * change.mean():
                units.append(0.0 if is_level else change.mean() / np.log(2))
                continue
        raise UnsupportedError(
            f"The left side {side.code!r} is neither an outcome nor its log, so the right side "
            "gives no elasticity. Use 'dydx' or 'dyex', which are on the left side's scale."
        )
    return units


def _on_outcome_scale(scenarios: Scenarios, changes: Mapping[str, Any], logs: bool) -> Response:
    """The response, or with ``logs`` the log of the outcome that it implies."""
    found = scenarios.response(changes)
    if not logs:
        return found
    values, slopes = found.values.copy(), list(found.slopes)
    for e, unit in enumerate(_log_units(scenarios)):
        fitted = found.values[:, e]
        if unit:
            slopes[e], values[:, e] = slopes[e] / unit, fitted / unit
        elif fitted.min() <= 0 <= fitted.max():
            raise UnsupportedError(
                f"The fitted value is zero or negative in {np.mean(fitted <= 0):.1%} of the rows, "
                "where it has no elasticity. Use at='mean', 'dydx', or family='poisson'."
            )
        else:
            slopes[e], values[:, e] = slopes[e] / fitted[:, None], np.log(np.abs(fitted))
    return Response(values, slopes)


def _refuse_steps(scenarios: Scenarios, variable: str, low: Array, high: Array) -> None:
    """A term that jumps has a slope that grows as the step shrinks, or none though it varies."""
    specification, middle = scenarios.fit.specification, (low + high) / 2
    points = (
        low,
        high,
        middle + (low - middle) / 4,
        middle + (high - middle) / 4,
        middle,
        np.roll(middle, 1),
    )
    evaluations = [scenarios.evaluation({variable: v}).at(scenarios.fit.params) for v in points]
    for code in dict.fromkeys(right_side_codes(specification)):
        if variable in specification.factors[code].columns:
            a, b, c, d, here, far = (values(code) for values in evaluations)
            wide, narrow = np.abs(b - a).max(), np.abs(d - c).max()
            if narrow > 0.8 * wide if wide else (far != here).any():
                raise _step_error([code], variable)


def _step_error(codes: list[str], variable: str) -> UnsupportedError:
    return UnsupportedError(
        f"{listing(codes)} is a step function of {variable!r}, which so has no derivative. "
        "Compare predict at two values."
    )


def _differences(
    scenarios: Scenarios, variable: str, levels: list[Any], method: str, point: dict[str, Any]
) -> Iterator[tuple[str, Response, Response, Array | float]]:
    if method.endswith("ex"):
        raise UnsupportedError(
            f"{variable!r} is discrete, so it cannot change by a percentage. Use 'dydx' or 'eydx'."
        )
    base, *others = (
        _on_outcome_scale(scenarios, point | {variable: level}, method == "eydx")
        for level in levels
    )
    for level, response in zip(levels[1:], others):
        yield f"{variable}: {level} against {levels[0]}", response, base, 1.0


def _derivative(
    scenarios: Scenarios, variable: str, method: str, point: dict[str, Any]
) -> tuple[str, Response, Response, Array | float]:
    """The response a step above and below each row, and the factor for their difference."""
    observed = np.asarray(scenarios.dataset.sample.column(variable), dtype=float)
    if np.isnan(observed).any():
        raise DataError(f"{variable!r} is missing in some of the rows used, where it has no slope.")
    values = np.full(len(observed), point[variable], float) if variable in point else observed
    # A positive variable may stand in a log, where the step must be small beside its value.
    step = STEP * np.minimum(
        observed.std(), np.abs(values) if min(observed.min(), values.min()) > 0 else np.inf
    )

    def around(low: Array, high: Array) -> tuple[str, Response, Response, Array]:
        _refuse_steps(scenarios, variable, low, high)
        above, below = (
            _on_outcome_scale(scenarios, point | {variable: v}, method.startswith("ey"))
            for v in (high, low)
        )
        return variable, above, below, (values if method.endswith("ex") else 1.0) / (high - low)

    try:
        return around(values - step, values + step)
    except (DataError, FormulaError):
        if not observed.min() <= values.min() <= values.max() <= observed.max():
            raise
        # A spline or a root ends where the data do.
        return around(
            np.maximum(values - step, observed.min()), np.minimum(values + step, observed.max())
        )


def marginal_effects(
    fit: Fit, variable: str, method: str, at: Any, distribution: Any
) -> MarginalEffects:
    scenarios, method = (
        Scenarios(fit, fit.require_task("get_margeff").dataset),
        choice(method, "method", METHODS),
    )
    specification, record = fit.specification, fit.record
    scenarios.require_settable(variable)
    for side in (
        specification.factors[equation.outcome or ""] for equation in specification.equations
    ):
        if variable in side.columns or not side.columns:
            raise UnsupportedError(
                f"The left side {side.code!r} must be an outcome that does not hold {variable!r}. "
                "Solve the equation for the outcome, or use delta_method."
            )
    levels, effects, jacobian, labels = _levels(scenarios, variable), [], [], []
    for point in scenarios.points(at):
        where = "".join(f", {name} = {value}" for name, value in point.items()) * (
            not isinstance(at, str)
        )
        changes = (
            [_derivative(scenarios, variable, method, point)]
            if levels is None
            else _differences(scenarios, variable, levels, method, point)
        )
        for label, above, below, scale in changes:
            for e, outcome in enumerate(record.outcomes):
                effects.append(scale * scenarios.weights @ (above.values - below.values)[:, e])
                jacobian.append(scale * scenarios.weights @ (above.slopes[e] - below.slopes[e]))
                labels.append(f"{outcome}, " * specification.is_system + label + where)
    slopes, errors = np.array(jacobian), np.zeros(len(effects))
    moves = slopes[:, ~np.isin(record.names, list(record.held))].any(axis=1)
    errors[moves] = np.sqrt(contrast_covariance(slopes[moves], record.covariance).diagonal())
    notes = [
        f"Numeric columns are at their {at}."
        if isinstance(at, str) and at != "overall"
        else "Effects are averaged over the rows used."
    ]
    return MarginalEffects(np.array(effects), errors, labels, method, notes, distribution)
