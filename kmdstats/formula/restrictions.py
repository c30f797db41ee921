"""Restrictions and functions of the parameters, written in the parameters' names."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from kmdstats.arrays import Array
from kmdstats.errors import FormulaError, suggestion
from kmdstats.formula.expression import parse
from kmdstats.formula.factors import Factor
from kmdstats.formula.split import normalise, split_at


def _squeezed(text: str) -> str:
    return re.sub(r"\s+", "", text).replace('"', "'")


def parameter_position(name: str, names: Sequence[str]) -> int:
    """The position of ``name``, in which spaces and the kind of quote do not matter."""
    if name in names:
        return names.index(name)
    squeezed = [_squeezed(known) for known in names]
    if squeezed.count(_squeezed(str(name))) != 1:
        raise FormulaError(f"There is no parameter {name!r}. {suggestion(name, names)}")
    return squeezed.index(_squeezed(name))


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    def pattern(name: str) -> str:
        return r"\s*".join("['\"]" if c == "'" else re.escape(c) for c in _squeezed(name))

    ordered = sorted((name for name in names if not name.isdigit()), key=len, reverse=True)
    known = "|".join(map(pattern, ordered)) or "(?!)"
    quoted = r"""`([^`]*)`|Q\(["'](.*?)["']\)"""
    search = rf"(?<![\w.])(?:({known})(?![\w.\[(:])|{quoted}|([^\W\d][^\s,=+*/-]*))"
    return re.sub(search, lambda m: f" p{parameter_position(m[m.lastindex or 0], names)}_ ", text)


def linear_restrictions(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of Rθ = q, from anything that statsmodels' ``t_test`` accepts."""
    parsed = [given] if isinstance(given, str) else given
    if isinstance(parsed, dict):
        parsed = {
            parameter_position(key, names) if isinstance(key, str) else key: v
            for key, v in given.items()
        }
    elif isinstance(parsed, list | tuple) and all(isinstance(item, str) for item in parsed):
        parsed = [_with_placeholders(item, names) for item in parsed]
    try:
        found = patsy.DesignInfo([f"p{j}_" for j in range(len(names))]).linear_constraint(parsed)
    except (patsy.PatsyError, ValueError, TypeError, IndexError, AssertionError):
        raise FormulaError(
            f"Cannot read {given!r:.200} as linear restrictions on {len(names)} parameters. Write "
            "them like 'a = 0, b + c = 1' or as a matrix; products go to wald_test_nonlinear."
        ) from None
    return found.coefs, found.constants[:, 0]


def parameter_function(
    given: Any, names: Sequence[str]
) -> tuple[Callable[[Array], Array], list[str]]:
    """A vector function of the parameters, and labels for its elements if it has any.

    In a string, commas separate elements and ``left = right`` means left − right.
    """
    if callable(given):
        index = pd.Index(names)
        return lambda point: np.ravel(np.asarray(given(pd.Series(point, index)), dtype=float)), []
    texts = [given] if isinstance(given, str) else given
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts)):
        raise FormulaError(
            f"Give an expression such as 'a / b', or a function of params; got {given!r}."
        )
    labels = [label for text in texts for label in split_at(normalise(text), ",")]
    elements = []
    for label in labels:
        sides = split_at(label.replace("==", "="), "=")
        code = f"({sides[0]}) - ({'='.join(sides[1:])})" if len(sides) > 1 else label
        expression = parse(code)
        if {"I", "C"} & set(expression.functions):
            raise FormulaError(f'In {label!r}, write a name such as I(x ** 2) as Q("I(x ** 2)").')
        used = {name: parameter_position(name, names) for name in expression.values if name != "np"}
        elements.append((Factor(code, (), tuple(used)), used))

    def function(point: Array) -> Array:
        values = (f.evaluate({}, {n: point[j] for n, j in used.items()}, 1) for f, used in elements)
        return np.concatenate([value.ravel() for value in values])

    return function, labels
