"""The numbers behind the plots, and the drift for local power."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array, evenly_spaced, side_by_side
from kmdstats.errors import DataError, OptionError, suggestion
from kmdstats.estimation.solve import profiled_objective
from kmdstats.formula.columns import Column, clean, missing_rows
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.expression import parse
from kmdstats.formula.factors import Factor
from kmdstats.formula.restrictions import parameter_position
from kmdstats.formula.sample import Sample, used_rows
from kmdstats.formula.split import normalise
from kmdstats.inference.misfit import smoothed_misfit
from kmdstats.report.plots import Curves
from kmdstats.report.record import Record
from kmdstats.workflow.fit import Fit
from kmdstats.workflow.prediction import (
    Effects,
    Rows,
    by_name,
    gradients,
    require_rowwise,
    right_side_codes,
    standard_errors,
)

SHOWN_POINTS = 5_000


def _as_axis(column: Column) -> tuple[Array, list[str]]:
    """A column as numbers, with the labels of its levels if it has any."""
    if isinstance(column, pd.Categorical) or column.dtype == bool:
        category = pd.Categorical(column)
        return category.codes.astype(float), [str(level) for level in category.categories]
    return column.astype(float), []


def _typical_row(column: Column) -> Column:
    """One row: the median of numbers, or the commonest level."""
    values, labels = _as_axis(column)
    if labels:
        return column[[int(np.argmax(values == np.bincount(values.astype(int)).argmax()))]]
    return np.quantile(column, [0.5], axis=0, method="lower")


def fitted_curves(fit: Fit, record: Record, effects: Effects, variable: str) -> Curves:
    """The right side along ``variable``, with the other columns at typical values."""
    dataset, params = fit.dataset, by_name(record)
    specification, columns = dataset.specification, dataset.sample.columns
    codes = right_side_codes(specification)
    require_rowwise(specification, codes)
    needed = specification.columns_of(codes)
    if variable not in needed:
        raise OptionError(
            f"{variable!r} is not a column on the right side. {suggestion(variable, needed)}"
        )
    values, labels = _as_axis(columns[variable])
    distinct, first = np.unique(values, return_index=True)
    as_levels = any(specification.factors[c].levels and parse(c).column == variable for c in codes)
    discrete = bool(labels) or as_levels or len(distinct) <= 2
    grid = distinct if discrete else np.linspace(distinct[0], distinct[-1], 200)
    rows = {name: _typical_row(columns[name])[np.zeros(len(grid), dtype=int)] for name in needed}
    rows[variable] = columns[variable][first] if discrete else grid
    evaluation = Evaluation(specification, rows, len(grid))
    means, slopes = evaluation.right_sides(params), gradients(evaluation, record)
    if effects:
        # With absorbed effects the level is pinned at the sample mean, and the band is around it.
        absorbed = Rows.of_fit(dataset).means(params, effects) - dataset.evaluation.right_sides(
            params
        )
        means = means + absorbed.mean(axis=0)
        centres = gradients(dataset.evaluation, record)
        slopes = [
            (where, g - centre.mean(axis=0)) for (where, g), (_, centre) in zip(slopes, centres)
        ]
    shown = evenly_spaced(len(values), SHOWN_POINTS)
    points = (values[shown], dataset.evaluation.outcomes(params)[shown])
    errors = standard_errors(slopes, record)
    return Curves(variable, record.outcomes, grid, means, errors, points, labels, discrete)


def misfit_curves(fit: Fit, record: Record, variable: str) -> Curves:
    """The smoothed residual along a conditioning variable."""
    specification, space = fit.dataset.specification, fit.dataset.space
    used = specification.columns_of(code for term in specification.conditioning for code in term)
    if variable in used:
        values, labels = _as_axis(fit.dataset.sample.columns[variable])
    elif variable in space.names:
        values, labels = space.values[:, space.names.index(variable)], []
    else:
        raise OptionError(
            f"{variable!r} is not a conditioning variable, and only along those must the residual "
            f"have mean zero. {suggestion(variable, [*used, *space.names])}"
        )
    distinct = np.unique(values)
    discrete = bool(labels) or len(distinct) <= 8
    if discrete:
        grid, bandwidth = distinct, 1e-3 * np.diff(distinct).min(initial=1.0)
    else:
        low, lower, upper, high = np.quantile(values, [0.02, 0.25, 0.75, 0.98])
        spread = min(values.std(), (upper - lower) / 1.35 or np.inf)
        grid, bandwidth = np.linspace(low, high, 60), spread * len(values) ** -0.2
    means, errors = smoothed_misfit(fit.estimate, fit.dependence, values, grid, bandwidth)
    return Curves(variable, record.outcomes, grid, means, errors, None, labels, discrete)


def objective_curves(
    fit: Fit, record: Record, param: str, values: Any
) -> tuple[str, float, Array, Array]:
    """The parameter's name and estimate, a grid, and the profiled V and U objectives on it."""
    problem, n = fit.problem, record.sample.nobs
    name = problem.model.names[parameter_position(param, problem.model.names)]
    position = record.names.index(name)
    centre, error = record.params[position], np.sqrt(record.covariance[position, position])
    low, high = fit.dataset.specification.parameters.bounds.get(name, (-np.inf, np.inf))
    if values is None and not np.isfinite(high - low):
        reach = 5 * error if error > 0 else max(abs(centre), 1.0)
        low, high = max(low, centre - reach), min(high, centre + reach)
    grid = np.linspace(low, high, 61) if values is None else np.sort(np.ravel(values).astype(float))
    with_diagonal = profiled_objective(problem, name, grid, fit.params) / n**2
    without = profiled_objective(problem.off_diagonal, name, grid, fit.params) / (n * (n - 1))
    return name, float(centre), grid, np.column_stack([with_diagonal, without])


def drift_values(drift: Any, sample: Sample, frame: pd.DataFrame, q: int) -> Array:
    """(n, q) values from an array, an expression in the model's columns, or a function of them."""
    if isinstance(drift, str):
        code = normalise(drift)
        used = tuple(name for name in parse(code).values if name != "np")
        for name in set(used) - set(sample.columns):
            raise OptionError(
                f"The model uses no column {name!r}. {suggestion(name, sample.columns)}"
            )
        drift = Factor(code, used).evaluate(sample.columns, {}, len(sample))
    elif callable(drift):
        drift = drift(pd.DataFrame(sample.columns, index=sample.index))
    table = pd.DataFrame(drift if np.ndim(drift) else np.full(len(sample), drift))
    is_pandas = isinstance(drift, pd.Series | pd.DataFrame)
    columns = [
        used_rows(c if is_pandas else c.to_numpy(), frame, sample, "drift")
        for _, c in table.items()
    ]
    if len(columns) != q or any(missing_rows(column).any() for column in columns):
        raise DataError(f"drift must have {q} complete column(s), one for each equation.")
    cleaned = [clean(column, "drift") for column in columns]
    if any(kind != "number" or not np.isfinite(values).all() for values, kind in cleaned):
        raise DataError("drift must hold finite numbers.")
    return side_by_side([values.astype(float) for values, _ in cleaned])
