"""The interval when an instrument may affect the outcome (Conley, Hansen and Rossi 2012)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, UnsupportedError, listing, suggestion
from kmdstats.estimation.linear_terms import explained
from kmdstats.estimation.projection import Projection, independent_span
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.fit import Fit
from kmdstats.formula.expressions.expression import parse
from kmdstats.partialling.transform import Transform
from kmdstats.postestimation.averages.subject import Subject, require_linear
from kmdstats.report.direct_effect import DirectEffect

#: The curve is evaluated at the bounds and the breakdown point, and at this many more.
POINTS = 11
#: An instrument that moves the estimate by under this many standard errors for each standard
#: deviation of the outcome does not move it.
NO_LEVERAGE = 1e-8


def _bounds(bound: Any) -> tuple[float, float]:
    pair: Any = (-bound, bound) if isinstance(bound, Real) else bound
    is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
    if not (is_pair and all(isinstance(end, Real) for end in pair) and pair[0] <= pair[1]):
        raise OptionError(f"bound must be a number of 0 or more, or (low, high), not {bound!r}.")
    if not np.isfinite(pair).all():
        raise OptionError(f"bound must be finite, not {bound!r}.")
    return float(pair[0]), float(pair[1])


def _numeric_instruments(dataset: Dataset, given: Transform) -> dict[str, Array]:
    """The (n,) terms right of the bar that are one number each, and that ``given`` leaves."""
    terms = zip(dataset.specification.conditioning, dataset.evaluation.linear_conditioning())
    return {
        ":".join(parse(code).column or code for code in term): values[:, 0]
        for term, (keys, values) in terms
        if keys is None and values is not None and values.shape[1] == 1
        if not explained(values, given).item()
    }


def _instrument(candidates: dict[str, Array], given: Any) -> str:
    if not candidates:
        raise UnsupportedError(
            "plausibly_exogenous needs an excluded instrument that is a number or a dummy. For "
            "labels such as judges, fit the model with a numeric score for each."
        )
    by_spelling = {name.replace(" ", ""): name for name in candidates}
    if given is None and len(candidates) > 1:
        raise OptionError(
            f"Name the instrument that may have a direct effect, as in "
            f"instrument={next(iter(candidates))!r}. The model has {listing(candidates)}."
        )
    if given is None:
        return next(iter(candidates))
    if (name := by_spelling.get(str(given).replace(" ", ""))) is None:
        raise OptionError(f"{given!r} is no excluded instrument. {suggestion(given, candidates)}")
    return name


@dataclass(frozen=True)
class _Shifted:
    """The fit of y − γz, for the instrument z of the ``equation``, with A as it is."""

    subject: Subject
    equation: int
    instrument: Array

    @cached_property
    def _on_instrument(self) -> tuple[float, Array]:
        subject = self.subject
        return subject.average.of_outcome(subject.outcome(self.equation, self.instrument))

    @property
    def slope(self) -> float:
        """By how much the estimate falls for each unit of γ."""
        return self._on_instrument[0]

    def at(self, direct: float) -> tuple[float, float]:
        """The estimate and its standard error."""
        subject = self.subject
        residuals = subject.estimate.expansion.residuals - direct * self._on_instrument[1]
        covariance = subject.task.covariance(subject.estimate.with_residuals(residuals)).matrix
        variance = covariance[subject.position, subject.position] * self._correction
        return subject.value - direct * self.slope, float(np.sqrt(variance))

    @cached_property
    def _correction(self) -> float:
        """What makes γ = 0 give the reported variance, where equations have their own factors."""
        subject = self.subject
        j = subject.fit.record.names.index(subject.name)
        plain = subject.task.covariance(subject.estimate).matrix[subject.position, subject.position]
        return float(subject.fit.record.covariance[j, j] / plain)

    def breakdown(self, critical: float) -> float:
        """The γ nearest to 0 at which the interval reaches zero; infinite if there is none."""

        def margin(direct: float) -> float:
            estimate, error = self.at(direct)
            return abs(estimate) - critical * error

        if margin(0.0) <= 0:
            return 0.0
        scale = np.linalg.norm(self.subject.average.residuals) / np.std(self.instrument)
        if abs(self.slope) * scale < NO_LEVERAGE * self.at(0.0)[1]:
            return np.inf
        to_zero = self.subject.value / self.slope
        found = brentq(lambda share: margin(share * to_zero), 0, 1) * to_zero
        # With a weak instrument, the error can grow even faster in the other direction.
        if margin(-found) < 0:
            found *= brentq(lambda share: margin(share * found), -1, 0)
        return float(found)


def _reduced_form(subject: Subject, equation: int, z: Array, given: Transform) -> float:
    """The coefficient of z in the regression of the outcome on all instruments."""
    dataset = subject.task.dataset
    terms = dataset.linear_terms
    is_other = [not np.array_equal(column, z) for column in terms.numbers.T]
    others = Projection(replace(terms, numbers=terms.numbers[:, is_other]), given)
    net = given(z[:, None])
    net = (net - others.apply(net))[:, 0]
    y = dataset.model.residuals(np.zeros(len(dataset.model.names)))[:, [equation]]
    return float(net @ given(y)[:, 0] / (net @ net))


def plausibly_exogenous(
    fit: Fit, bound: Any, instrument: Any, param: Any, alpha: float, critical: float
) -> DirectEffect:
    """The union of the intervals for y − γz over the γ within ``bound``.

    The standard error is convex in γ, so the union's ends are reached at those of ``bound``.
    """
    require_linear(fit, "plausibly_exogenous")
    if not fit.estimator.uses_instruments:
        raise UnsupportedError(
            f"plausibly_exogenous is about an instrument, and {fit.record.estimator} uses none."
        )
    low, high = _bounds(bound)
    subject = Subject.of(fit, param, "plausibly_exogenous")
    dataset = subject.task.dataset
    equation = subject.treatment("plausibly_exogenous")[0]
    own = dataset.own_instruments
    exogenous = np.column_stack([own[equation], *own[len(dataset.model.sizes) :]])
    given = dataset.transform.including(independent_span(exogenous, dataset.transform))
    candidates = _numeric_instruments(dataset, given)
    name = _instrument(candidates, instrument)

    shifted = _Shifted(subject, equation, candidates[name])
    breakdown = shifted.breakdown(critical)
    marks = [low, high, 0.0, *filter(np.isfinite, [breakdown])]
    margin = 0.25 * np.ptp(marks) or shifted.at(0.0)[1] / (abs(shifted.slope) or 1.0)
    around = np.linspace(min(marks) - margin, max(marks) + margin, POINTS)
    effects = np.unique([*marks, *around])
    curve = pd.DataFrame(map(shifted.at, effects), effects, ["estimate", "std_error"])
    curve["conf_low"] = curve.estimate - critical * curve.std_error
    curve["conf_high"] = curve.estimate + critical * curve.std_error
    reduced_form = _reduced_form(subject, equation, candidates[name], given)
    notes = [f"{fit.record.estimator}, with {fit.record.cov_description} standard errors."]
    if fit.record.warnings:
        notes.append(f"The fit's warnings hold here too: {', '.join(fit.record.warnings)}.")
    if not fit.estimator.has_linear_instruments:
        notes.append("The direct effect is taken to be linear, and the fit's instruments are kept.")
    return DirectEffect(
        subject.name,
        name,
        (low, high),
        alpha,
        curve.rename_axis("direct_effect"),
        reduced_form,
        breakdown,
        notes,
    )
