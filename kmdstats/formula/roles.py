"""Variables that a model gives two roles at once."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Iterator
from typing import Any

from kmdstats.errors import FormulaError, listing
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.expressions.expression import NEIGHBOUR_CALLS, names_outside, parse
from kmdstats.formula.specification import Specification
from kmdstats.formula.terms import Term

#: Unlike a difference, these give values in which the own row plays no part, or a small one.
OTHER_ROWS_CALLS = {"lag", "lead", "shift", "roll", "transform"}


def _same_row_columns(
    specification: Specification, term: Term, shifting: Container[Any] = NEIGHBOUR_CALLS
) -> set[str]:
    """Return the columns that ``term`` reads outside the ``shifting`` calls.

    Such a call makes another variable: lag(y) may be exogenous where y is not.
    """
    columns: set[str] = set()
    for factor in (specification.factors[code] for code in term):
        if (expression := parse(factor.code)).reads_neighbours:
            names = names_outside(expression.tree, (), shifting)
            columns.update(
                name for name, is_moved in names if name in factor.columns and not is_moved
            )
        elif factor.reach != "neighbours":
            columns.update(factor.columns)
    return columns


def _plain_spelling(code: str) -> str:
    """``code`` without the spellings that change nothing."""
    return re.sub(r"""\b[IQ]\(|np\.|[()'"\s]""", "", code)


def _exogenous_terms(specification: Specification) -> dict[Term, str]:
    """Each term that the model takes as unrelated to the error, with its role."""
    return {
        **dict.fromkeys(specification.conditioning, "conditioning variable"),
        **dict.fromkeys(specification.controls.column_terms, "control"),
        **{effect.codes: "absorbed effect" for effect in specification.absorb},
    }


def _endogenous_columns(specification: Specification) -> dict[frozenset[str], str]:
    """For each endogenous regressor, its columns less those that are exogenous on their own."""
    coverage = Coverage(specification)
    factors = specification.factors
    alone = (term[0] for term in _exogenous_terms(specification) if len(term) == 1)
    exogenous = {parse(code).column for code in alone}
    sides = tuple(side for eq in specification.equations for side in (eq.outcome, eq.right) if side)
    side_columns = _same_row_columns(specification, sides)
    regressors = {
        frozenset([name]): name for name in coverage.endogenous_columns() if name in side_columns
    }
    for equation in specification.equations:
        for term in dict.fromkeys(equation.design.column_terms):
            if not coverage.covers(term) and all(factors[c].reach != "neighbours" for c in term):
                regressors.setdefault(
                    frozenset(_same_row_columns(specification, term)), ":".join(term)
                )
    return {
        columns - exogenous: name for columns, name in regressors.items() if columns - exogenous
    }


def refuse_exogenous_outcome(specification: Specification, copies: Iterable[int] = ()) -> None:
    """Refuse an outcome that is also a conditioning variable, a regressor or a control.

    E[ρ | X] = 0 cannot hold when X contains the outcome, nor can the outcome explain itself.
    ``copies`` are the equations whose outcome equals a conditioning column in value.
    """
    coverage = Coverage(specification)
    copied = set(copies)
    alone = [_same_row_columns(specification, t) for t in specification.conditioning if len(t) == 1]
    for position, equation in enumerate(specification.equations):
        if equation.outcome is None or not specification.factors[equation.outcome].columns:
            continue
        term = (equation.outcome,)
        used = _same_row_columns(specification, term)
        if (len(used) == 1 and used in alone) or position in copied or coverage.covers(term):
            raise FormulaError(
                f"The outcome {equation.label!r} is among the conditioning variables, so the "
                "model cannot hold. Remove it from them."
            )
        places = {"regressors": equation.design, "controls": specification.controls}
        for place, design in places.items():
            spellings = {_plain_spelling(t[0]) for t in design.column_terms if len(t) == 1}
            if _plain_spelling(equation.outcome) in spellings:
                raise FormulaError(
                    f"The outcome {equation.label!r} is among the {place}, so it would explain "
                    "itself. Remove it from them."
                )


def contradictions(specification: Specification) -> Iterator[str]:
    """A warning for the exogenous terms that are made of an outcome or an endogenous regressor."""
    suspects = {
        columns: f"the endogenous regressor {name!r}"
        for columns, name in _endogenous_columns(specification).items()
    }
    for equation in specification.equations:
        if equation.outcome and (
            outcome_columns := _same_row_columns(specification, (equation.outcome,))
        ):
            suspects[frozenset(outcome_columns)] = f"the outcome {equation.label!r}"
    terms = {
        term: (role, _same_row_columns(specification, term, OTHER_ROWS_CALLS))
        for term, role in _exogenous_terms(specification).items()
    }
    for columns, suspect in suspects.items():
        if roles := {term: role for term, (role, used) in terms.items() if columns <= used}:
            yield (
                f"The {next(iter(roles.values()))} {listing(map(':'.join, roles))} is taken as "
                f"exogenous but is made from {suspect}, which can bias every estimate. Make it an "
                "endogenous regressor or remove it; if that variable is exogenous, put it right of "
                "the bar or in controls= as it stands."
            )
