"""Cut a formula into its sides and bars, before patsy reads ``|`` as bitwise or."""

from __future__ import annotations

import re
from dataclasses import dataclass

from kmdstats.errors import FormulaError

CLOSERS = {"(": ")", "[": "]", "{": "}"}
# A string, a backticked name, a comparison, or any one character.
TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`|[=!<>]=|.""", re.DOTALL)


@dataclass(frozen=True)
class Sides:
    """The parts of a formula, as text.

    Attributes
    ----------
    left, right : the two sides, without the bar
    conditioning : what stands right of the bar, or None without one
    arithmetic : whether the sides are joined by "=" and not by "~"
    declared : the exogenous and the endogenous part of a formula that sets them apart
    wants_controls : whether it is another package's, whose exogenous part is not in ``right``
    absorb : the fixed effects of a formula in fixest's syntax
    omits_constant : whether it is in linearmodels' syntax and has no "1 +"
    offsets : the codes of the offsets that were taken out of the parts
    """

    left: str
    right: str
    conditioning: str | None
    arithmetic: bool
    declared: tuple[str, str] | None = None
    wants_controls: bool = False
    absorb: str | None = None
    omits_constant: bool = False
    offsets: tuple[str, ...] = ()


def normalise(text: str) -> str:
    """``text`` on one line, with backticked names as ``Q("…")``."""
    tokens = TOKEN.findall(text)
    if stray := {"`", "'", '"'}.intersection(tokens):
        raise FormulaError(f"The formula {text!r} opens a {stray.pop()} quote and never closes it.")
    plain = []
    for token in tokens:
        if token.startswith("`"):
            escaped = token[1:-1].replace("\\", "\\\\").replace('"', '\\"')
            plain.append(f'Q("{escaped}")')
        elif token.isspace():
            plain.append(" ")
        else:
            plain.append(token)
    return "".join(plain).strip()


def split_at(text: str, separator: str) -> list[str]:
    """Split at each ``separator`` outside brackets and quotes."""
    parts: list[list[str]] = [[]]
    expected = []  # the closers of the brackets that are open
    for token in TOKEN.findall(text):
        if token in CLOSERS:
            expected.append(CLOSERS[token])
        elif token in CLOSERS.values() and (not expected or expected.pop() != token):
            raise FormulaError(f"The formula {text!r} has a {token!r} that matches no bracket.")
        if token == separator and not expected:
            parts.append([])
        else:
            parts[-1].append(token)
    if expected:
        raise FormulaError(f"The formula {text!r} lacks a closing {expected[-1]!r}.")
    return ["".join(part).strip() for part in parts]


def _with_python_powers(text: str) -> str:
    """Rewrite R's powers, as fixest's formulas have them: the term x^2 becomes I(x**2)."""
    terms = [
        re.sub(r"^([\w.]+(\([^()]*\))?\s*\^\s*[\d.]+)$", r"I(\1)", t) for t in split_at(text, "+")
    ]
    return "".join("**" if token == "^" else token for token in TOKEN.findall(" + ".join(terms)))


def _without_braces(text: str) -> str:
    """formulaic's braces for arithmetic, as ``I(…)``."""
    return " + ".join(re.sub(r"^\{(.*)\}$", r"I(\1)", piece) for piece in split_at(text, "+"))


def _other_dialect(left: str, parts: list[str]) -> Sides | None:
    """Read linearmodels' ``y ~ w + [x ~ z]`` or fixest's ``y ~ w | firm | x ~ z``.

    ``parts`` is the right side, split at its bars. Returns None for any other syntax.
    """
    pieces = split_at(parts[0], "+")
    absorbed = None
    matches = (re.fullmatch(r"\[(.*~.*)\](\s*-\s*1)?", piece) for piece in pieces)
    brackets = [match for match in matches if match]
    if len(brackets) == len(parts) == 1:
        stages = split_at(brackets[0][1], "~")
        exogenous = " + ".join(p for p in pieces if p != brackets[0][0]) or "1"
        exogenous += brackets[0][2] or ""
    elif brackets:
        raise FormulaError(
            "One pair of brackets must hold all endogenous regressors and instruments, with no "
            "bar beside it, as in 'y ~ w + [x1 + x2 ~ z1 + z2]'. Fixed effects go in absorb=."
        )
    elif len(parts) in (2, 3) and len(stages := split_at(parts[-1], "~")) == 2:
        if enclosed := re.fullmatch(r"\((.*)\)", stages[0]):
            stages[0] = enclosed[1]
        left, exogenous, *stages = map(_with_python_powers, [left, parts[0], *stages])
        absorbed = parts[1] if len(parts) == 3 and parts[1] not in ("0", "1") else None
    else:
        return None
    exogenous = _without_braces(exogenous)
    stages = [*map(_without_braces, stages)]
    has_constant = any(piece == "1" for piece in pieces)
    omits_constant = bool(brackets) and not has_constant
    if len(stages) != 2 or not all([left, exogenous, *stages]):
        raise FormulaError("Write the first stage as 'endogenous ~ instruments', with both sides.")
    endogenous, instruments = stages
    return Sides(
        left,
        endogenous,
        instruments,
        arithmetic=False,
        declared=(exogenous, endogenous),
        wants_controls=True,
        absorb=absorbed,
        omits_constant=omits_constant,
    )


def split_formula(formula: str) -> Sides:
    """Read ``y ~ x``, ``y ~ x + w | z + w``, ``y ~ w | x | z``, ``y = f(x) | z`` or a dialect."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula is a string such as 'y ~ x | z', or a dict of them; got {formula!r:.60}."
        )
    text = normalise(formula)
    left, *rest = split_at(text, "~")
    arithmetic = not rest or len(split_at(left, "=")) > 1
    if arithmetic:
        left, *rest = split_at(text, "=")
    if not rest or (arithmetic and len(rest) > 1):
        raise FormulaError(
            f"The formula {formula!r} needs one '~' or one '=', as in 'y ~ x | z' or "
            "'y = exp(b*x) | z'."
        )
    parts = split_at(("=" if arithmetic else "~").join(rest), "|")
    if not arithmetic and (sides := _other_dialect(left, parts)):
        return sides
    if not left or not all(parts):
        raise FormulaError(
            f"The formula {formula!r} has an empty part. Write 'y ~ x | z', with 1 for a part "
            "that holds only the intercept."
        )
    most_parts = 2 if arithmetic else 3
    too_many = len(parts) > most_parts or len(split_at(left, "|")) > 1
    if too_many or (len(rest) > 1 and not arithmetic):
        raise FormulaError(
            f"The formula {formula!r} has too many parts. Write 'y ~ regressors | conditioning' "
            "or 'y ~ exogenous | endogenous | instruments'; fixed effects go in absorb=."
        )
    if len(parts) == 3:
        exogenous, endogenous, instruments = parts
        right = f"{endogenous} + {exogenous}"
        conditioning = f"{instruments} + {exogenous}"
        return Sides(left, right, conditioning, arithmetic=False, declared=(exogenous, endogenous))
    return Sides(left, parts[0], parts[1] if len(parts) == 2 else None, arithmetic)
