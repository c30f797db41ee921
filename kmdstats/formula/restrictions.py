"""Restrictions and functions of the parameters, written in the parameters' names."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from kmdstats._utils.arrays import Array
from kmdstats.data.sample import Columns
from kmdstats.errors import FormulaError, suggestion
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.split import normalise, split_at

ONE_ROW = Columns({}, pd.RangeIndex(1))


def _comparable_spelling(text: str) -> str:
    """Return ``text`` without spaces and with one kind of quote."""
    return re.sub(r"\s+", "", text).replace('"', "'")


def parameter_position(name: str, names: Sequence[str]) -> int:
    """The position of ``name``, in which spaces and the kind of quote do not matter."""
    if name in names:
        return names.index(name)
    squeezed = [_comparable_spelling(known) for known in names]
    for spelling in map(_comparable_spelling, (str(name), f'Q("{name}")')):
        if squeezed.count(spelling) == 1:
            return squeezed.index(spelling)
    raise FormulaError(f"There is no parameter {name!r}. {suggestion(name, names)}")


def in_parameter_order(given: Any, names: Sequence[str]) -> Any:
    """Return a Series as a (k,) array, or a frame as (r, k), in the order of ``names``.

    Parameters that it does not list get 0. Anything not labelled by parameters is returned as it
    is.
    """
    is_labelled = isinstance(given, pd.Series | pd.DataFrame)
    if not is_labelled or not set(given.keys()) & set(names):
        return given
    ordered = np.zeros((*given.shape[:-1], len(names)))
    ordered[..., [parameter_position(label, names) for label in given.keys()]] = given  # noqa: SIM118
    return ordered


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    """Replace each parameter's name in ``text`` by p0_, p1_, …, which patsy can always read."""

    def pattern(name: str) -> str:
        return r"\s*".join(
            "['\"]" if c == "'" else re.escape(c) for c in _comparable_spelling(name)
        )

    # The longest come first, so that a name is not taken for another with which it begins.
    ordered = sorted((name for name in names if not name.isdigit()), key=len, reverse=True)
    known = "|".join(map(pattern, ordered)) or "(?!)"
    quoted = r"""`([^`]*)`|Q\(["'](.*?)["']\)"""
    search = rf"(?<![\w.])(?:({known})(?![\w.\[(:])|{quoted}|([^\W\d][^\s,=+*/-]*))"
    return re.sub(search, lambda m: f" p{parameter_position(m[m.lastindex or 0], names)}_ ", text)


def linear_restrictions(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return the (r, k) R and (r,) q of Rθ = q, from all that statsmodels' ``t_test`` accepts."""
    parsed = [given] if isinstance(given, str) else in_parameter_order(given, names)
    if isinstance(given, tuple):
        parsed = tuple(in_parameter_order(part, names) for part in given[:1]) + given[1:]
    if isinstance(parsed, dict):
        parsed = {
            parameter_position(key, names) if isinstance(key, str) else key: value
            for key, value in given.items()
        }
    elif isinstance(parsed, list | tuple) and all(isinstance(item, str) for item in parsed):
        parsed = [_with_placeholders(item, names) for item in parsed]
    try:
        constraint = patsy.DesignInfo([f"p{j}_" for j in range(len(names))]).linear_constraint(
            parsed
        )
    except (patsy.PatsyError, ValueError, TypeError, IndexError, AssertionError):
        raise FormulaError(
            f"Cannot read {given!r:.200} as linear restrictions on {len(names)} parameters. Write "
            "them like 'a = 0, b + c = 1' or as a matrix; products go to wald_test_nonlinear."
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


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
        for call in (ast.unparse(n) for n in ast.walk(expression.tree) if isinstance(n, ast.Call)):
            if not call.startswith("Q(") and _comparable_spelling(call) in map(
                _comparable_spelling, names
            ):
                raise FormulaError(
                    f'In {label!r}, {call} is also a parameter\'s name. Write Q("{call}") for '
                    "that parameter, or spell the function another way, with or without np."
                )
        used = {name: parameter_position(name, names) for name in expression.values if name != "np"}
        elements.append((Factor(code, (), tuple(used)), used))

    def function(point: Array) -> Array:
        values = []
        for factor, positions in elements:
            theta = {name: point[j] for name, j in positions.items()}
            column = factor.run(ONE_ROW, theta).column
            values.append(factor.numbers(column).ravel())
        return np.concatenate(values)

    return function, labels
