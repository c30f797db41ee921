"""Sums of terms, read by patsy's algebra."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeAlias

from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from kmdstats.errors import FormulaError, KMDError
from kmdstats.formula.expressions.limits import MAX_TERMS
from kmdstats.formula.expressions.recursion import recursing_deeply

#: The codes of the factors that a term multiplies; the intercept is ().
Term: TypeAlias = tuple[str, ...]
#: Interactions up to this order are far beyond `MAX_TERMS`, so higher ones need not be counted.
MAX_COUNTED_ORDER = 64


def _codes(terms: Any) -> list[Term]:
    return [tuple(factor.code for factor in term.factors) for term in terms]


def _most_terms(node: Any) -> int:
    """At most how many terms ``node`` expands to, found without expanding it."""
    if len(node.args) < 2:
        return _most_terms(node.args[0]) if node.args else 1
    left, right = map(_most_terms, node.args)
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].token else ""
        degree = min(int(power), left, MAX_COUNTED_ORDER) if str(power).isdigit() else 1
        return sum(math.comb(left, size) for size in range(1, degree + 1))
    counts = {"-": left, ":": left * right, "*": left + right + left * right}
    return counts.get(node.type, left + right)


def _vanishing(node: Any) -> Iterator[str]:
    """A warning for each piece of arithmetic that the algebra of terms reads as nothing."""
    for child in node.args:
        yield from _vanishing(child)
    if len(node.args) != 2 or node.type not in ("**", "*", ":", "-"):
        return
    left = _codes(Evaluator().eval(node.args[0]).terms)
    right = left if node.type == "**" else _codes(Evaluator().eval(node.args[1]).terms)
    if node.type == "-":
        for term in (term for term in right if set(term) not in map(set, left)):
            yield (
                f"'- {':'.join(term)}' has no effect: in a sum of terms, '-' removes a term that "
                f"stands before it. For a difference write I(a - {'*'.join(term)})."
            )
    elif len(left) == 1 and left == right:
        name = "*".join(left[0])
        power = node.args[1].token.extra if node.type == "**" else 2
        if str(power) != "1":
            base = name if len(left[0]) == 1 else f"({name})"
            yield (
                f"In a sum of terms, a power of {name} or its product with itself is just {name}. "
                f"For the power write I({base}**{power})."
            )


def _restore_names(node: Any) -> None:
    """patsy takes ``inf`` and ``nan`` for numbers, since ``float`` reads them. They are names."""
    if node.type == "NUMBER" and node.token.extra.isidentifier():
        node.type = "PYTHON_EXPR"
    for child in node.args:
        _restore_names(child)


@lru_cache(maxsize=1024)
@recursing_deeply
def _read(text: str) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    """Return the terms of ``text``, and the warnings about its parts that add no term."""
    try:
        tree = parse_formula(text)
        if len(tree.args) > 1:
            raise FormulaError(
                f"{text!r} must be a sum of terms with no '~', such as 'age + C(region)'."
            )
        if (count := _most_terms(tree)) > MAX_TERMS:
            raise FormulaError(
                f"{text!r:.80} would expand to {count:,} terms, and the limit is "
                f"{MAX_TERMS:,}. Use fewer variables or a lower order of interaction."
            )
        _restore_names(tree)
        description = Evaluator().eval(tree, require_evalexpr=False)
        return tuple(_codes(description.rhs_termlist)), tuple(_vanishing(tree))
    except (KMDError, RecursionError):
        raise
    except Exception as error:
        reason = getattr(error, "message", "it is not a valid sum of terms")
        raise FormulaError(f"Cannot read {text!r:.200}: {reason}.") from None


def parse_terms(text: str) -> tuple[Term, ...]:
    """The terms of a patsy right-hand side, with its implied intercept."""
    return _read(text)[0]


def vanishing_terms(text: str) -> tuple[str, ...]:
    """A warning for each part of ``text``, such as ``w**2``, that adds no term."""
    return _read(text)[1]


def without_intercept(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    return tuple(term for term in terms if term)
