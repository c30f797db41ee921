"""Drop collinear controls, and refuse a regressor or an outcome that they explain."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, column_norms
from kmdstats.errors import DataError, IdentificationError, listing
from kmdstats.formula.evaluation import require_rows, unstack
from kmdstats.formula.specification import Equation, Specification
from kmdstats.formula.terms import Term
from kmdstats.partialling.collinearity import Rounding, redundant_columns
from kmdstats.partialling.transform import Transform


def precision_of(
    specification: Specification, terms: Sequence[Term], among: Sequence[Term]
) -> tuple[Array, Array]:
    """`Rounding.single` and `Rounding.passed_on` for ``terms`` that stand ``among`` others.

    Powers and products share the rounding of their variables, which so does not blur them.
    """
    factors = specification.factors
    rounded = {code for code, factor in factors.items() if factor.is_single}
    products = {frozenset(rounded.intersection(t)) for t in among}
    uses = Counter(name for product in products for name in specification.columns_of(product))
    single = []
    passed_on = []
    for term in terms:
        rounded_factors = rounded.intersection(term)
        passed_on.append(
            bool(rounded_factors)
            and all(uses[name] <= 1 for name in specification.columns_of(rounded_factors))
        )
        single.append(
            passed_on[-1]
            or (len(rounded_factors) == 1 and factors[rounded_factors.pop()].is_plain_number)
        )
    return np.array(single, dtype=bool), np.array(passed_on, dtype=bool)


def _precision(specification: Specification, terms: list[Term]) -> tuple[Array, Array]:
    """`precision_of` controls and regressors."""
    designs = [specification.controls, *(equation.design for equation in specification.equations)]
    return precision_of(specification, terms, [t for each in designs for t in each.column_terms])


def redundant_instruments(
    specification: Specification,
    transform: Transform,
    columns: Array,
    triangle: Array,
    terms: Sequence[Term],
) -> Array:
    """Which plain ``columns`` the earlier ones span, given R of the transformed ones.

    ``terms`` has the conditioning term of each column, and () for any other.
    """
    norms = column_norms(transform.weigh(columns))
    spreads = column_norms(transform.weigh(columns - columns.mean(axis=0)))
    precision = precision_of(specification, terms, specification.conditioning)
    return redundant_columns(triangle, Rounding(norms, spreads, *precision))[0]


def needs_screening(specification: Specification) -> bool:
    """Whether a formula has controls, absorbed effects or single-precision data to check."""
    is_single = any(factor.is_single for factor in specification.factors.values())
    partials = specification.controls.names or specification.absorb
    return bool(is_single or partials) and not specification.is_function


@dataclass(frozen=True)
class Factorised:
    """R of `Evaluation.stacked`'s n weighted rows after absorbing, and the columns' ``norms``
    before. ``spreads`` are their lengths about the mean, or 0 without absorbed effects."""

    triangle: Array
    norms: Array
    spreads: Array
    n: int

    def redundant(self, columns: Array, single: Array, passed_on: Array) -> tuple[Array, Array]:
        rounding = Rounding(self.norms[columns], self.spreads[columns], single, passed_on)
        return redundant_columns(self.triangle[: columns.max(initial=0) + 1, columns], rounding)


def _without_collinear(specification: Specification, factorised: Factorised) -> Specification:
    """Drop the collinear controls, with a caution if only float32 rounding makes them so."""
    controls = specification.controls
    columns = np.arange(len(controls.names))
    single, passed_on = _precision(specification, controls.column_terms)
    collinear, null = factorised.redundant(columns, single, passed_on)
    if not collinear.any():
        return specification
    cautions = specification.cautions
    if single.any():
        rounded = collinear & ~factorised.redundant(columns, 0 * single, 0 * single)[0]
        if rounded.any():
            cautions += (
                f"The control {listing(np.array(controls.names)[rounded])} is dropped, being "
                "collinear up to the rounding of single precision (float32). If it is not, centre "
                "its variables or use values that were never rounded.",
            )
    controls = controls.without(collinear, null * np.sqrt(factorised.n))
    return replace(specification, controls=controls, cautions=cautions)


def _refuse_explained(
    specification: Specification,
    factorised: Factorised,
    controls: Array,
    equation: Equation,
    places: Array,
) -> None:
    """``controls`` and ``places``, the equation's regressors and outcome, are columns of R."""
    factors = specification.factors
    fixed = specification.parameters.fixed

    def explained(candidates: list[tuple[int, Term]]) -> Array:
        terms = [*specification.controls.column_terms, *(term for _, term in candidates)]
        columns = np.array([*controls, *(place for place, _ in candidates)], dtype=int)
        return factorised.redundant(columns, *_precision(specification, terms))[0][len(controls) :]

    regressors = {
        name: (place, term)
        for name, place, term in zip(equation.design.names, places, equation.design.column_terms)
        if specification.full_name(equation, name) not in fixed
        and not any(factors[code].parameters for code in term)
    }
    # The fit names every column in a collinear set, but knows only double precision.
    needs_check = specification.cautions or any(factor.is_single for factor in factors.values())
    if needs_check and (is_explained := explained(list(regressors.values()))).any():
        raise IdentificationError(
            f"Not identified: {listing(np.array(list(regressors))[is_explained])}, being collinear "
            "with other regressors, the controls or the absorbed effects, up to rounding in "
            "the data. Remove it from one place."
        )
    side = equation.outcome or ""
    is_plain = not (equation.right or factors[side].parameters or fixed)
    if (
        is_plain
        and (len(controls) or specification.absorb)
        and explained([(places[-1], (side,))])[0]
    ):
        raise DataError(
            f"The outcome {equation.label!r} is collinear with the controls or absorbed effects, "
            "which leaves nothing to explain. Remove what determines it."
        )


def screened(specification: Specification, factorised: Factorised) -> Specification:
    """The specification without the controls that earlier ones and the absorbed effects span."""
    controls, terms = unstack(specification, np.arange(len(factorised.norms))[None])
    specification = _without_collinear(specification, factorised)
    kept = np.delete(controls[0], list(specification.controls.omitted))
    for equation, X, y in zip(specification.equations, terms.regressors, terms.outcomes):
        require_rows(factorised.n, len(kept) + X.size)
        _refuse_explained(specification, factorised, kept, equation, np.append(X, y))
    return specification
