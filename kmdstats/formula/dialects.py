"""Give the exogenous terms and fixed effects of another package's formulas their places."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from kmdstats.errors import FormulaError
from kmdstats.formula.split import Sides
from kmdstats.formula.terms import parse_terms, without_intercept

Label = TypeVar("Label")


def _exogenous(sides: Sides) -> str:
    """Return the exogenous terms that another package's formula sets apart, or else "1"."""
    return sides.declared[0] if sides.wants_controls and sides.declared else "1"


def in_own_form(equations: dict[Label, Sides]) -> tuple[dict[Label, Sides], str | None, str | None]:
    """Return the equations in our own form, and the controls and absorbed effects that they name.

    Equations share their controls, so exogenous terms that differ stay regressors.
    """
    effects = {sides.absorb for sides in equations.values()}
    if len(effects) > 1:
        raise FormulaError("The equations of a system share their fixed effects. Use absorb=.")
    term_sets = {
        frozenset(without_intercept(parse_terms(_exogenous(sides)))) for sides in equations.values()
    }
    are_shared = len(term_sets) == 1
    rewritten = dict(equations)
    for label, sides in equations.items():
        if not sides.wants_controls:
            continue
        exogenous = _exogenous(sides)
        if not are_shared:
            rewritten[label] = replace(
                sides,
                right=f"{sides.right} + {exogenous}",
                conditioning=f"{sides.conditioning} + {exogenous}",
            )
        elif () not in parse_terms(exogenous):
            rewritten[label] = replace(sides, right=sides.right + " - 1")
    controls = None
    if are_shared and term_sets.pop():
        controls = _exogenous(next(iter(equations.values())))
    return rewritten, controls, effects.pop()
