"""The text of a formula as names and calls, which can be rewritten before Python reads them."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from kmdstats.errors import FormulaError, listing
from kmdstats.formula.split import CLOSERS, split_at

#: A string, a name with any dots in it, or any one character.
WORD = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\w.]+|.""", re.DOTALL)

#: A call stands "alone" as a term of a sum, in a "product" of terms, or inside "python" code.
Place = Literal["alone", "product", "python"]


@dataclass(frozen=True)
class Call:
    """A call as it was written, with the text of its ``arguments``."""

    name: str
    arguments: tuple[str, ...]
    place: Place

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    def bound(self, *parameters: str, **aliases: str) -> dict[str, str]:
        """Return the arguments' texts by the names of ``parameters``, of which the first is
        required.

        ``aliases`` maps other packages' keywords to those names.
        """
        by_name = {}
        positional = []
        for argument in self.arguments:
            if keyword := re.fullmatch(r"([\w.]+)\s*=(?!=)\s*(.*)", argument):
                by_name[aliases.get(keyword[1], keyword[1])] = keyword[2]
            else:
                positional.append(argument)
        free = [name for name in parameters if name not in by_name]
        unknown = [name for name in by_name if name not in parameters] + positional[len(free) :]
        by_name.update(zip(free, positional))
        if unknown or parameters[0] not in by_name:
            fault = f"{listing(unknown)} is not supported" if unknown else "it has no variable"
            raise FormulaError(
                f"Cannot read {str(self)!r}: {fault}. Write {self.name}({', '.join(parameters)}), "
                "or make the term a column."
            )
        return by_name


def _closing(words: Sequence[str], opening: int) -> int:
    """The position of the bracket that closes the one at ``opening``."""
    depth = 0
    for position in range(opening, len(words)):
        if words[position] in CLOSERS:
            depth += 1
        elif words[position] in CLOSERS.values():
            depth -= 1
        if not depth:
            return position
    raise FormulaError(f"The formula {''.join(words)!r} lacks a closing bracket.")


def _next_word(words: Sequence[str], position: int) -> int:
    """The first position from ``position`` on that is not a space."""
    while position < len(words) and words[position].isspace():
        position += 1
    return position


def rewrite_calls(text: str, rewrite: Callable[[Call], str | None], place: Place = "alone") -> str:
    """Return ``text`` with its calls replaced by what ``rewrite`` gives, the innermost first.

    ``rewrite`` returns None to keep a call. ``place`` says where ``text`` itself stands.
    """
    words = WORD.findall(text)
    written: list[str] = []
    before = "+"  # the last word that was not a space
    position = 0
    while position < len(words):
        word = words[position]
        is_name = bool(re.match(r"[\w.]", word))
        opening = _next_word(words, position + 1) if is_name else position
        if opening == len(words) or words[opening] not in CLOSERS:
            written.append(word)
            before = before if word.isspace() else word
            position += 1
            continue
        closing = _closing(words, opening)
        following = _next_word(words, closing + 1)
        after = words[following] if following < len(words) else "+"
        call_place = place
        if after[0] in ".[":
            call_place = "python"
        elif place == "alone" and not (before == "+" and after in "+-"):
            call_place = "product"
        is_group = not is_name and word == "(" and before not in (")", "]")
        inside = "".join(words[opening + 1 : closing])
        inside = rewrite_calls(inside, rewrite, call_place if is_group else "python")
        replacement = None
        if is_name and words[opening] == "(":
            replacement = rewrite(
                Call(word, tuple(filter(None, split_at(inside, ","))), call_place)
            )
        kept = "".join(words[position : opening + 1]) + inside + words[closing]
        written.append(kept if replacement is None else replacement)
        before = words[closing]
        position = closing + 1
    return "".join(written)


def quote_dotted_columns(text: str, columns: Container[Any]) -> str:
    """Put R's column names such as ``firm.size`` in ``Q("…")``, lest Python read an attribute."""
    words = WORD.findall(text)
    for position, word in enumerate(words):
        if "." not in word or not re.match(r"[^\W\d]", word):
            continue
        parts = word.split(".")
        is_called = words[position + 1 : position + 2] == ["("]
        most_parts = len(parts) - 1 if is_called else len(parts)  # a method is no part of a name
        for count in range(most_parts, 1, -1):
            if (name := ".".join(parts[:count])) in columns:
                words[position] = f'Q("{name}"){word[len(name) :]}'
                break
    return "".join(words)


def whole_number(text: str, caller: Mapping[str, Any]) -> int | None:
    """The value of arithmetic in numbers and the caller's names; None unless it is whole."""

    def value(node: ast.expr) -> float:  # in floats, so that no power takes long
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Name(name) if isinstance(caller.get(name), Real):
                return float(caller[name])
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, ast.Add(), right):
                return value(left) + value(right)
            case ast.BinOp(left, ast.Sub(), right):
                return value(left) - value(right)
            case ast.BinOp(left, ast.Mult(), right):
                return value(left) * value(right)
            case ast.BinOp(left, ast.Pow(), right):
                return float(value(left) ** value(right))
        raise ValueError

    try:
        number = value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, ArithmeticError):
        return None
    return int(number) if number.is_integer() else None
