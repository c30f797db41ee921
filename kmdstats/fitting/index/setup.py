"""Set up an index model: check its outcome, choose its smoothing, and find where to start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataError
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.problem import Problem
from kmdstats.fitting.index.model import IndexModel
from kmdstats.fitting.index.regression import (
    mean_regression,
    quantile_regression,
    with_automatic_width,
)
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.link import family_of
from kmdstats.formula.specification import Specification
from kmdstats.residuals.families import Quantile


def require_outcome(specification: Specification, outcome: Array) -> None:
    """Refuse an outcome that the index model cannot have."""
    link = specification.link
    if link is None:
        return
    label = specification.labels[0]
    family = family_of(link)
    low, high = family.domain if family else (-np.inf, np.inf)
    if outside := np.count_nonzero((outcome < low) | (outcome > high)):
        allowed = f"from {low:g} to {high:g}" if high < np.inf else f"of {low:g} or more"
        raise DataError(
            f"{link.option} needs an outcome {allowed}, but {label!r} is outside that in "
            f"{outside:,} rows (from {outcome.min():g} to {outcome.max():g}). Recode missing "
            "values, do not take its log, or fit a linear model."
        )
    if not np.ptp(outcome):
        raise DataError(f"The outcome {label!r} is constant, which leaves nothing to explain.")


def index_model(evaluation: Evaluation, linear: Problem) -> tuple[IndexModel, Array]:
    """The model with the terms of the ``linear`` one, and the index of its plain regression."""
    specification = evaluation.specification
    link = specification.link
    assert link is not None
    is_exact_fit = expand(linear).is_exact_fit  # expanding also names any collinear regressors
    outcome = evaluation.outcomes({})[:, 0]
    parts = linear.model.terms(linear.model.start, None)
    offset = evaluation.offset(specification.equations[0])
    # The linear model has taken the offsets and the fixed coefficients' terms off its outcome.
    held = (outcome - offset) - parts.outcomes[0]
    family = family_of(link) or Quantile(link.quantile or 0.5, np.nan, np.nan)
    model = IndexModel(
        family, outcome, offset + held, parts.regressors[0], linear.model.names, linear.transform
    )
    if link.quantile is None:
        return model, mean_regression(model, specification.control_names)
    if is_exact_fit:
        raise DataError("The model fits every row exactly, so all its quantiles are the same.")

    # An offset only shifts a quantile, so the width is that of the outcome net of it.
    net = replace(model, outcome=outcome - offset, offset=held)
    automatic, pilot = with_automatic_width(net, link.quantile)
    width = link.smoothing or automatic.width
    smoothed = Quantile(link.quantile, width, max(width, automatic.density_width))
    model = replace(model, family=smoothed)
    return model, quantile_regression(model, pilot + offset, automatic.width)
