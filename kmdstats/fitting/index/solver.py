"""Set up an index model: check its outcome, choose its smoothing, and find where to start."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataError, InferenceWarning, listing
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.problem import Problem
from kmdstats.fitting.index.model import IndexModel, UnboundedError
from kmdstats.fitting.index.regression import (
    mean_regression,
    near_the_quantile,
    quantile_regression,
    with_automatic_width,
)
from kmdstats.fitting.solution import Caveat
from kmdstats.formula.design import Design
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.specification import Specification
from kmdstats.residuals.families import FAMILIES, Poisson, Quantile

#: Plain quantile regression is convex, so it can do with this share of the automatic width.
SHARPER = 0.02
#: The chance that two rows near the quantile have the same outcome, from which it is a mass point.
TIED = 0.1
DESCRIPTIONS = {
    "poisson": ("Poisson", "exponential mean, additive error"),
    "multiplicative": ("Gamma", "exponential mean, multiplicative error"),
}
#: The rows that must lie beyond a quantile, for each parameter and in each dummy.
FEWEST_BEYOND = 10


def require_outcome(specification: Specification, outcome: Array) -> None:
    """Refuse an outcome that the index model cannot have."""
    link, label = specification.link, specification.labels[0]
    if link is None:
        return
    if link.family and (negative := np.count_nonzero(outcome < 0)):
        raise DataError(
            f"{link.option} needs an outcome of zero or more, but {label!r} is negative in "
            f"{negative:,} rows (lowest {outcome.min():g}). Recode missing values, do not take its "
            "log, or fit a linear model."
        )
    if not np.ptp(outcome):
        raise DataError(f"The outcome {label!r} is constant, which leaves nothing to explain.")


def _rare(design: Design, columns: Array, least: float) -> Iterator[str]:
    """Columns that under ``least`` rows have, or whose term has so rare a reference level."""
    terms, n = design.column_terms, len(columns)
    common = {}
    for term in dict.fromkeys(terms):
        own = columns[:, [each == term for each in terms]]
        common[term] = not (np.isin(own, (0, 1)).all() and 0 < n - own.any(axis=1).sum() < least)
    for name, term, rows in zip(design.names, terms, np.count_nonzero(columns, axis=0)):
        if rows < min(least, n) or not common[term]:
            yield name


@dataclass(frozen=True)
class Index:
    """The ``model``, and the index at which all regressors are taken as exogenous.

    ``rare`` names the coefficients that rest on too few rows to have a quantile of their own.
    """

    model: IndexModel
    start: Array
    specification: Specification
    rare: tuple[str, ...] = ()

    @classmethod
    def of(cls, specification: Specification, evaluation: Evaluation, linear: Problem) -> Index:
        link, outcome = specification.link, evaluation.outcomes({})[:, 0]
        assert link is not None
        is_exact = expand(linear).is_exact_fit  # which also names collinear regressors
        parts = linear.model.terms(linear.model.start, None)
        given = evaluation.offset(specification.equations[0])
        # The linear model has taken the offsets and the fixed coefficients' terms off its outcome.
        held = (outcome - given) - parts.outcomes[0]
        offset = given + held
        family = FAMILIES.get(link.family or "", Poisson())
        model = IndexModel(
            family, outcome, offset, parts.regressors[0], linear.model.names, linear.transform
        )
        if link.quantile is None:
            return cls(model, mean_regression(model, specification.control_names), specification)
        if is_exact:
            raise DataError("The model fits every row exactly, so all its quantiles are the same.")
        # An offset only shifts a quantile, so the width is that of the outcome net of it.
        net = replace(model, outcome=outcome - given, offset=held)
        automatic, start = with_automatic_width(net, link.quantile)
        start = start + given
        width = link.smoothing or automatic.width
        model = replace(
            model, family=Quantile(link.quantile, width, max(width, automatic.density_width))
        )
        least = FEWEST_BEYOND / min(link.quantile, 1 - link.quantile)
        rare = (
            *_rare(
                specification.equations[0].design, evaluation.matrices(evaluation.values)[0], least
            ),
            *_rare(specification.controls, evaluation.controls(), least),
        )
        free = tuple(name for name in rare if name not in specification.parameters.fixed)
        return cls(model, quantile_regression(model, start, automatic.width), specification, free)

    @cached_property
    def regression(self) -> Index:
        """The model as ``estimator="ols"`` fits it, which is at its ``start``."""
        family, link = self.model.family, self.specification.link
        if not isinstance(family, Quantile) or (link and link.smoothing):
            return self
        model = replace(self.model, family=replace(family, width=SHARPER * family.width))
        return replace(
            self, model=model, start=quantile_regression(model, self.start, family.width)
        )

    def at(self, params: Mapping[str, float], pooled: Array | None = None) -> Array:
        """The index for the coefficients in ``params``; those marked ``pooled`` are fitted anew."""
        model = self.model if pooled is None else self.model.pooling(pooled)
        own = model.coefficients(self.start)
        move = np.array([params[name] - own[name] for name in model.names])
        near = model.reweighted(model.family.evaluate(model.outcome, self.start)[2])
        try:
            index = model.solved(self.start + near.net(model.regressors) @ move, steps=300)
        except UnboundedError:
            index = None
        if index is None:
            raise DataError("The controls cannot be fitted at these values. Try less extreme ones.")
        return index

    @property
    def regression_label(self) -> str:
        link = self.specification.link
        return DESCRIPTIONS[link.family][0] if link and link.family else "Quantile reg."

    @property
    def details(self) -> dict[str, str]:
        """Rows for the summary."""
        family, link = self.model.family, self.specification.link
        assert link is not None
        if not isinstance(family, Quantile):
            return {"Model": DESCRIPTIONS[link.family or ""][1]}
        source = "given" if link.smoothing else "automatic"
        return {
            "Model": f"quantile {family.level:g}",
            "Smoothing width": f"{family.width:.4g} ({source})",
        }

    def caveats(self) -> list[Caveat]:
        """A quantile needs many rows beyond it, and an outcome that is continuous there."""
        model, family, found = self.model, self.model.family, []
        if not isinstance(family, Quantile):
            return []
        near = model.outcome[
            near_the_quantile(model.outcome - self.start, model.weights, family.level)
        ]
        values, counts = np.unique(near, return_counts=True)
        if counts @ (counts - 1) > TIED * len(near) * (len(near) - 1):
            text = (
                f"{counts.max() / len(near):.0%} of the rows near the fitted quantile have the "
                f"outcome {values[counts.argmax()]:g}. A quantile model needs a continuous outcome "
                "there, so estimates and errors are unreliable. Choose another quantile, or for "
                "counts family='poisson'."
            )
            found.append(Caveat.headed("Mass point", text, InferenceWarning))
        below = np.average(model.outcome < self.start, weights=model.weights)
        leeway = 0.5 * min(family.level, 1 - family.level)
        is_given = self.specification.link and self.specification.link.smoothing
        if is_given and abs(below - family.level) > leeway and self.specification.intercepts:
            text = (
                f"at this width {below:.0%} of the rows lie below a fit of quantile "
                f"{family.level:g}. Give a smaller smoothing=, or leave it out."
            )
            found.append(Caveat.headed("Too much smoothing", text, InferenceWarning))
        beyond, size = (
            min(family.level, 1 - family.level) * len(model.outcome),
            len(self.specification.names),
        )
        if beyond < FEWEST_BEYOND * size:
            text = (
                f"about {beyond:.0f} rows lie beyond it for {size} parameters, so intervals cover "
                "too seldom. Choose a level nearer 0.5, or fewer controls."
            )
            found.append(Caveat.headed("Extreme quantile", text, InferenceWarning))
        if self.rare:
            text = (
                f"too few rows have {listing(self.rare, 3)}, or its reference level, for this "
                "quantile, so the standard errors of those coefficients are too small. Merge such "
                "levels, or leave them unreported."
            )
            found.append(Caveat.headed("Rare level", text, InferenceWarning))
        return found
