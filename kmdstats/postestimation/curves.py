"""The fitted curve and the smoothed residual along one variable."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, evenly_spaced
from kmdstats.data.columns import Column, take_rows
from kmdstats.data.labels import levels_of
from kmdstats.data.sample import Columns
from kmdstats.errors import OptionError, UnsupportedError, listing, suggestion
from kmdstats.fitting.fit import Fit
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.link import family_of
from kmdstats.formula.specification import Specification
from kmdstats.inference.specification.misfit import smoothed_misfit
from kmdstats.postestimation.goodness_of_fit import deviations
from kmdstats.postestimation.prediction import (
    absorbed_parts,
    gradients,
    right_side_codes,
    standard_errors,
)
from kmdstats.report.band import Band
from kmdstats.report.plots import Curves

#: Up to this many distinct values are too few to smooth over, and each gets its own mean.
MOST_LEVELS = 8
#: A bandwidth of this share of the smallest gap gives the other levels no weight.
LEVEL_BANDWIDTH = 1e-3
#: The interquartile range of a standard normal variable.
NORMAL_IQR = 1.35

SHOWN_POINTS = 5_000


def _as_axis(column: Column) -> tuple[Array, list[str]]:
    """A column as numbers, with the labels of its levels if it has any; NaN where missing."""
    if column.dtype.kind in "iuf":
        return pd.Series(column).to_numpy(float, na_value=np.nan), []
    codes, levels = levels_of(column)
    return np.where(codes < 0, np.nan, codes), [str(level) for level in levels]


def _typical_row(column: Column) -> int:
    """The row with the median of numbers, or with the commonest level."""
    values, labels = _as_axis(column[:, 0] if column.ndim > 1 else column)
    present = values[~np.isnan(values)]
    if not len(present):
        return 0
    typical = (
        np.bincount(present.astype(int)).argmax()
        if labels
        else np.quantile(present, 0.5, method="lower")
    )
    return int(np.argmax(values == typical))


def _is_one_linear_term(specification: Specification, variable: str) -> bool:
    """Whether it is a plain regressor beside controls or effects, and enters nothing else."""
    if not (specification.controls.codes or specification.absorb) or (
        specification.link and specification.link.family
    ):
        return False
    terms = {term for equation in specification.equations for term in equation.design.column_terms}
    others = [code for term in terms - {(variable,)} for code in term]
    others += specification.controls.codes
    others += [equation.right for equation in specification.equations if equation.right]
    others += specification.offsets
    return (variable,) in terms and variable not in specification.columns_of(others)


def fitted_curves(fit: Fit, variable: str) -> Curves:
    """The right side along ``variable``, with other columns, lags and group means held typical."""
    dataset = fit.require_task("plot_fit").dataset
    record = fit.record
    params = fit.params
    specification = dataset.specification
    sample = dataset.sample
    factors = dataset.specification.factors
    codes = right_side_codes(specification)
    held = [
        code
        for code in codes
        if not factors[code].parameters
        and (
            factors[code].reach == "neighbours"
            or (factors[code].reach == "sample" and variable not in factors[code].columns)
        )
    ]
    codes = [code for code in codes if code not in held]
    if shared := [code for code in codes if factors[code].reach != "row"]:
        raise UnsupportedError(
            f"{listing(shared)} depends on the other rows, so it has no curve along {variable!r}. "
            "Use center() or standardize(), or make it a column."
        )
    needed = specification.columns_of(codes)
    if variable not in needed:
        raise OptionError(
            f"{variable!r} is not a column on the right side. {suggestion(variable, needed)}"
        )
    values, labels = _as_axis(sample.column(variable))
    distinct, first = np.unique(values, return_index=True)
    is_present = ~np.isnan(distinct)
    distinct = distinct[is_present]
    first = first[is_present]
    as_levels = any(
        factors[c].levels and parse(c).is_categorical and variable in factors[c].columns
        for c in codes
    )
    discrete = bool(labels) or as_levels or len(distinct) <= 2
    axis = variable
    if not discrete and _is_one_linear_term(specification, variable):
        transform = dataset.transform
        axis = f"{variable}, partialled"
        net = transform.unweigh(transform(values[:, None]))[:, 0]
        values = net + np.average(values - net, weights=sample.weights)
    grid = distinct if discrete else np.linspace(np.nanmin(values), np.nanmax(values), 200)

    def typical(column: Column) -> Column:
        return take_rows(column, np.full(len(grid), _typical_row(column)))

    rows = {name: typical(sample.column(name)) for name in needed}
    rows[variable] = take_rows(sample.column(variable), first) if discrete else grid
    given = {code: typical(dataset.evaluation.values(code)) for code in held}
    evaluation = Evaluation(specification, Columns(rows, pd.RangeIndex(len(grid))), given=given)
    means = evaluation.right_sides(params)
    slopes = gradients(evaluation, record)
    if specification.absorb:
        # With absorbed effects the level is pinned at the sample mean, and the band is around it.
        means = means + absorbed_parts(fit, dataset).mean(axis=0)
        centres = gradients(dataset.evaluation, record)
        slopes = [
            (where, g - centre.mean(axis=0)) for (where, g), (_, centre) in zip(slopes, centres)
        ]
    band = Band(means, standard_errors(slopes, record), specification.link)
    family = family_of(specification.link)
    shown = evenly_spaced(len(values), SHOWN_POINTS)
    outcomes = dataset.evaluation.outcomes(params)[shown]
    labels_of_y = record.outcomes
    if specification.controls.codes or specification.absorb or specification.offsets:
        # Each point keeps its residual, but is moved from its own fitted value to the curve.
        on_curve = np.transpose([np.interp(values[shown], grid, mean) for mean in band.at(0).T])
        fitted = outcomes - deviations(fit)[shown]
        outcomes = (
            family.moved(outcomes, fitted, on_curve) if family else outcomes + on_curve - fitted
        )
        labels_of_y = [f"{label}, net of the other terms" for label in labels_of_y]
    points = (values[shown], outcomes)
    return Curves(axis, labels_of_y, grid, band, points, labels, discrete)


def misfit_curves(fit: Fit, variable: str) -> Curves:
    """The smoothed residual along a conditioning variable."""
    task = fit.require_task("plot_misfit")
    specification = fit.specification
    space = task.dataset.space
    codes = [code for term in specification.conditioning for code in term]
    used = specification.columns_of(
        c for c in codes if specification.factors[c].reach != "neighbours"
    )
    if variable in used:
        values, labels = _as_axis(task.dataset.sample.column(variable))
        if np.isnan(values).any():
            raise OptionError(
                f"{variable!r} is missing in some of the rows used. Name a term that fills it: "
                f"{listing(space.names)}."
            )
    elif variable in space.names:
        values = space.values[:, space.names.index(variable)]
        labels = []
    else:
        raise OptionError(
            f"{variable!r} is not a conditioning variable, and only along those must the residual "
            f"have mean zero. {suggestion(variable, [*used, *space.names])}"
        )
    distinct = np.unique(values)
    discrete = bool(labels) or len(distinct) <= MOST_LEVELS
    if discrete:
        grid = distinct
        bandwidth = LEVEL_BANDWIDTH * np.diff(distinct).min(initial=1.0)
    else:
        low, lower, upper, high = np.quantile(values, [0.02, 0.25, 0.75, 0.98])
        # Silverman's (1986) rule without its factor 0.9: min(σ, IQR / 1.35) n^(−1/5).
        spread = min(values.std(), (upper - lower) / NORMAL_IQR or np.inf)
        grid = np.linspace(low, high, 60)
        bandwidth = spread * len(values) ** -0.2
    means, errors = smoothed_misfit(task.tested, task.dependence, values, grid, bandwidth)
    return Curves(variable, fit.record.outcomes, grid, Band(means, errors), None, labels, discrete)
