"""Give the exogenous terms and fixed effects of another package's formulas their places."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from kmdstats.errors import FormulaError
from kmdstats.formula.split import Sides
from kmdstats.formula.terms import parse_terms, without_intercept

Label = TypeVar("Label")


def _exogenous(sides: Sides) -> str:
    return sides.declared[0] if sides.wants_controls and sides.declared else "1"


def placed(equations: dict[Label, Sides]) -> tuple[dict[Label, Sides], str | None, str | None]:
    """The equations in our own form, with the controls and the absorbed effects that they name.

    Equations share their controls, so exogenous terms that differ stay regressors.
    """
    if len(effects := {sides.absorb for sides in equations.values()}) > 1:
        raise FormulaError("The equations of a system share their fixed effects. Use absorb=.")
    terms = {frozenset(without_intercept(parse_terms(_exogenous(s)))) for s in equations.values()}
    are_shared, found = len(terms) == 1, dict(equations)
    for label, sides in equations.items():
        if not sides.wants_controls:
            continue
        if are_shared:
            intercept = "" if () in parse_terms(_exogenous(sides)) else " - 1"
            found[label] = replace(sides, right=sides.right + intercept)
        else:
            right, given = (f"{s} + {_exogenous(sides)}" for s in (sides.right, sides.conditioning))
            found[label] = replace(sides, right=right, conditioning=given)
    controls = _exogenous(next(iter(equations.values()))) if are_shared and terms.pop() else None
    return found, controls, effects.pop()
