"""The numbers behind the plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array, evenly_spaced
from kmdstats.errors import OptionError, listing, suggestion
from kmdstats.estimation.solve import profiled_objective
from kmdstats.formula.columns import Column
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.expression import parse
from kmdstats.formula.restrictions import parameter_position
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
        category = pd.Categorical(column).remove_unused_categories()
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
    position = parameter_position(param, record.names)
    if (name := record.names[position]) not in problem.model.names:
        raise OptionError(
            f"{name!r} is fixed or a control, so the objective does not vary in it. "
            f"Choose from {listing(problem.model.names)}."
        )
    centre, error = record.params[position], np.sqrt(record.covariance[position, position])
    low, high = fit.dataset.specification.parameters.bounds.get(name, (-np.inf, np.inf))
    if values is None and not np.isfinite(high - low):
        reach = 5 * error if error > 0 else max(abs(centre), 1.0)
        low, high = max(low, centre - reach), min(high, centre + reach)
    grid = np.linspace(low, high, 61) if values is None else np.sort(np.ravel(values).astype(float))
    with_diagonal = profiled_objective(problem, name, grid, fit.params) / n**2
    without = profiled_objective(problem.off_diagonal, name, grid, fit.params) / (n * (n - 1))
    return name, float(centre), grid, np.column_stack([with_diagonal, without])
