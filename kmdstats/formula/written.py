"""The equations of a formula as the user wrote them, checked before any data are read."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from kmdstats.errors import FormulaError, OptionError
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.split import Sides, normalise, split_at
from kmdstats.formula.terms import Term, parse_terms, without_intercept


@dataclass(frozen=True)
class WrittenEquation:
    """One equation, as codes that have not yet been evaluated.

    An equation with "~" has ``terms``. One with "=" has the arithmetic ``right`` side instead.
    """

    label: str
    outcome: str
    terms: tuple[Term, ...] = ()
    right: str | None = None
    offsets: tuple[str, ...] = ()


def written_equations(
    sides: Sides, label: str | None, start: Mapping[str, float]
) -> list[WrittenEquation]:
    """Return an equation for each outcome on the left of ``sides``.

    ``label`` is the formula's key in a dict of formulas, and ``start`` has the named parameters.
    """
    if sides.arithmetic:
        name = label or parse(sides.left).column or sides.left
        return [WrittenEquation(name, sides.left, right=sides.right)]
    terms = parse_terms(sides.right)
    outcomes = without_intercept(parse_terms(sides.left))
    # patsy's algebra would quietly reduce y**2, y + 1 and (y - w) to y.
    listed = "+".join(term[0] for term in outcomes)
    if not outcomes or re.sub(r"[\s()]", "", listed) != re.sub(r"[\s()]", "", sides.left):
        raise FormulaError(
            f"The left side {sides.left!r} must be outcomes joined by '+'. For arithmetic, wrap "
            f"it: I({sides.left})."
        )
    if label is not None and len(outcomes) > 1:
        raise FormulaError(f"The equation {label!r} has several outcomes. Give each its own entry.")
    # "y ~ exp(b*x)" is most likely a slip for "y = exp(b*x)".
    if len(split_at(sides.right, "+")) == 1 and len(terms) == 2 and len(terms[1]) == 1:
        only = parse(terms[1][0])
        if isinstance(only.tree, ast.Call) and set(only.values) & set(start):
            raise FormulaError(
                f"With '~', {sides.right} would get an intercept and a coefficient of its own. "
                f"For plain arithmetic write '{sides.left} = {sides.right}'; if you want both, "
                f"write '{sides.left} ~ 1 + {sides.right}'."
            )
    return [
        WrittenEquation(label or parse(code).column or code, code, terms, offsets=sides.offsets)
        for (code,) in outcomes
    ]


def option_terms(text: Any, option: str) -> str:
    """Return the value of ``controls`` or ``absorb``, a string or a list, as one sum of terms."""
    if isinstance(text, list | tuple) and text and all(isinstance(item, str) for item in text):
        text = " + ".join(text)
    if not isinstance(text, str) or not text.strip():
        raise OptionError(f"{option} must be a sum of terms such as 'a + b', not {text!r:.60}.")
    if option == "controls" and len(split_at(normalise(text), "|")) > 1:
        raise OptionError(f"controls must be a sum of terms such as 'a + b', not {text!r:.60}.")
    return normalise(text)


def _term_names(text: str) -> dict[frozenset[str], str]:
    """Return the name of each term in ``text`` by its set of factors, so that a:b equals b:a."""
    return {frozenset(term): ":".join(term) for term in parse_terms(text) if term}


def repeated_role_cautions(sides: Sides) -> Iterator[str]:
    """A warning for each term of the endogenous part that the formula also conditions on."""
    if sides.declared is None or sides.conditioning is None:
        return
    exogenous = _term_names(sides.declared[0])
    endogenous = _term_names(sides.declared[1])
    conditioning = _term_names(sides.conditioning)
    for term, name in endogenous.items():
        if term in exogenous:
            raise FormulaError(
                f"{name!r} stands in both the exogenous and the endogenous part of the formula. "
                "Remove it from one."
            )
        if term in conditioning:
            yield (
                f"{name!r} stands in the endogenous part and among the instruments, so it is "
                "taken as exogenous. To instrument it, remove it from the last part."
            )
