"""Terms with a free position: where a step lies, and in which direction an index points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, evenly_spaced, nonzero_or_one, side_by_side
from kmdstats.errors import listing
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.flexible.terms import STEPS, Spline, Step, Term
from kmdstats.fitting.flexible.variables import Variable, z_scores_of
from kmdstats.formula.expressions.splines import KNOTS, bend_columns, knots_of
from kmdstats.partialling.transform import Transform

#: Each round of the search for a step tries this many places.
PLACES = 16
#: An index keeps the variables whose weight is this share of the largest, and at most so many.
LEAST_WEIGHT = 0.05
MOST_IN_INDEX = 20
GAUSS_NEWTON_STEPS = 4
#: In standard deviations of the index, the step for the slope of its curve.
SLOPE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Index(Variable):
    """A weighted sum of standardised variables."""

    parts: tuple[Variable, ...]

    @classmethod
    def of(cls, variables: list[Variable], weights: Array) -> Variable:
        """With weights rounded to three decimals; the variable itself if only one counts."""
        weights = (weights / weights[np.abs(weights).argmax()]).round(3)
        kept = np.sort(np.argsort(-np.abs(weights))[:MOST_IN_INDEX])
        kept = kept[np.abs(weights[kept]) >= LEAST_WEIGHT]
        parts = [variables[j] for j in kept]
        if len(parts) == 1:
            return parts[0]
        code = " + ".join(f"{weights[j]} * standardize({variables[j].code})" for j in kept)
        label = "an index of " + listing((part.label for part in parts), 5).replace("'", "")
        values = z_scores_of(parts) @ weights[kept]
        return cls(code.replace("+ -", "- "), label, values, code, tuple(parts))


def in_index(term: Term) -> bool:
    return isinstance(term, Spline) and isinstance(term.variable, Index)


def linear_indices(variables: list[Variable], targets: Array, within: Transform) -> list[Variable]:
    """The linear prediction of each of the (m, t) ``targets``, where it has several variables."""
    z = within(z_scores_of(variables))
    slopes = np.linalg.lstsq(z.T @ z, z.T @ within(targets), rcond=1e-10)[0]
    indices = [Index.of(variables, weights) for weights in slopes.T if weights.any()]
    return [index for index in indices if isinstance(index, Index) and np.ptp(index.values)]


def _best_step(step: Step, transform: Transform, residuals: Array) -> Step:
    """Close in on the best cut, between the neighbours of the one that was tried."""
    values = step.variable.values
    share = np.mean(values <= step.cut)
    ends = np.clip([share - 1 / (STEPS + 1), share + 1 / (STEPS + 1)], 0, 1)
    low, high = np.quantile(values, ends)
    cuts = np.unique(values[(low <= values) & (values <= high) & (values < values.max())])
    while True:
        tried = evenly_spaced(len(cuts), PLACES)
        dummies = transform(1.0 * (values[:, None] > cuts[tried]))
        lengths = np.maximum(column_dots(dummies, dummies), 1e-8)
        best = tried[np.argmax(np.sum((dummies.T @ residuals) ** 2, axis=1) / lengths)]
        if len(cuts) <= PLACES:
            return Step.above(step.variable, cuts[best])
        reach = len(cuts) // PLACES + 1
        cuts = cuts[max(best - reach, 0) : best + reach + 1]


def _best_index(
    spline: Spline, variables: list[Variable], transform: Transform, residuals: Array
) -> Spline:
    """Fit the index's direction together with its curve, as in projection pursuit.

    With the curve g fixed, a change δ in the weights adds g′(index) · z′δ, which is linear in δ.
    """
    z = z_scores_of(variables)
    weights = np.linalg.lstsq(z.T @ z, z.T @ spline.variable.z_scores, rcond=1e-10)[0]
    best_fit, best_weights = -np.inf, weights
    for _ in range(GAUSS_NEWTON_STEPS + 1):
        weights = weights / nonzero_or_one(np.std(z @ weights))
        index = z @ weights
        knots = knots_of(index, spline.knots)
        bends = bend_columns(index, knots, 1.0)
        span = independent_span(bends, transform)
        if not span.shape[1]:
            break
        _, sizes, mixes = np.linalg.svd(span.T @ residuals, full_matrices=False)
        if sizes[0] <= best_fit:
            break
        best_fit, best_weights = sizes[0], weights
        target = residuals @ mixes[0]
        partialled = transform(bends)
        curve = np.linalg.lstsq(partialled, target, rcond=1e-8)[0]
        slope = (bend_columns(index + SLOPE_STEP, knots, 1.0) - bends) @ curve / SLOPE_STEP
        # The curve's scale is free, so the largest weight stays as it is.
        is_free = np.arange(len(weights)) != np.abs(weights).argmax()
        design = side_by_side([transform(slope[:, None] * z[:, is_free]), partialled])
        weights = weights.copy()
        weights[is_free] += np.linalg.lstsq(design, target, rcond=1e-8)[0][: is_free.sum()]
    return Spline(Index.of(variables, best_weights), spline.knots)


def _net_gain(term: Term, transform: Transform, residuals: Array) -> float:
    """The χ² that ``term`` explains, less Akaike's penalty of two for each coefficient."""
    products = independent_span(term.columns(), transform).T @ residuals
    return float(len(residuals) * np.sum(products**2) - 2 * products.size)


def refined(term: Term, variables: list[Variable], transform: Transform, residuals: Array) -> Term:
    """The ``term`` in the position that best predicts the orthonormal (m, t) ``residuals``."""
    if isinstance(term, Step):
        # A wave looks like a step to a single probe, so the whole spline competes with it.
        rivals = [_best_step(term, transform, residuals), Spline(term.variable)]
        return max(rivals, key=lambda rival: _net_gain(rival, transform, residuals))
    match term:
        case Spline(Index() as index, knots, None) if knots == KNOTS:
            free = list(dict.fromkeys([*index.parts, *variables]))
            return _best_index(term, free, transform, residuals)
    return term
