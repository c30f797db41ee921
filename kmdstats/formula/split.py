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
    """A formula's parts; ``conditioning`` is None without a bar.

    ``declared`` holds the exogenous and the endogenous part of a formula that has three.
    """

    left: str
    right: str
    conditioning: str | None
    arithmetic: bool
    declared: tuple[str, str] | None = None


def normalise(text: str) -> str:
    """``text`` on one line, with backticked names as ``Q("…")``."""
    tokens = TOKEN.findall(text)
    if stray := {"`", "'", '"'}.intersection(tokens):
        raise FormulaError(f"The formula {text!r} opens a {stray.pop()} quote and never closes it.")
    quoted = {token: token[1:-1].replace("\\", "\\\\").replace('"', '\\"') for token in tokens}
    plain = (f'Q("{quoted[t]}")' if t[0] == "`" else " " if t.isspace() else t for t in tokens)
    return "".join(plain).strip()


def split_at(text: str, separator: str) -> list[str]:
    """Split at each ``separator`` outside brackets and quotes."""
    parts, expected = [list[str]()], []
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


def _refuse_other_dialects(text: str, left: str, parts: list[str]) -> None:
    """Translate linearmodels', Stata's and fixest's ways of naming instruments."""
    absorbed = ""
    if bracketed := re.search(r"\[([^\[\]~|]+)~([^\[\]~|]+)\]", parts[0]):
        others, stages = parts[0].replace(bracketed[0], ""), list(bracketed.groups())
    elif len(parts) in (2, 3) and len(stages := split_at(parts[-1], "~")) == 2:
        others, absorbed = parts[0], "".join(parts[1:-1])
    else:
        return
    terms = [term for term in split_at(others, "+") if term not in ("", "1")]
    no_intercept = " - 1" * ("0" in terms)
    options = {"controls": " + ".join(term for term in terms if term != "0"), "absorb": absorbed}
    call = f'"{left} ~ {stages[0].strip()}{no_intercept} | {stages[1].strip()}", data'
    call += "".join(f', {name}="{value}"' for name, value in options.items() if value)
    raise FormulaError(
        f"{text!r} is another package's syntax. Here, write KMD.from_formula({call})."
    )


def split_formula(formula: str) -> Sides:
    """Read ``y ~ x``, ``y ~ x + w | z + w``, ``y ~ w | x | z`` or ``y = f(x) | z``."""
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
    if not arithmetic:
        _refuse_other_dialects(formula, left, parts)
    if not left or not all(parts):
        raise FormulaError(
            f"The formula {formula!r} has an empty part. Write 'y ~ x | z', with 1 for a part "
            "that holds only the intercept."
        )
    too_many = len(parts) > (2 if arithmetic else 3) or len(split_at(left, "|")) > 1
    if too_many or (len(rest) > 1 and not arithmetic):
        raise FormulaError(
            f"The formula {formula!r} has too many parts. Write 'y ~ regressors | conditioning' "
            "or 'y ~ exogenous | endogenous | instruments'; fixed effects go in absorb=."
        )
    if len(parts) == 3:
        exogenous, endogenous, instruments = parts
        right, conditioning = f"{endogenous} + {exogenous}", f"{instruments} + {exogenous}"
        return Sides(left, right, conditioning, False, (exogenous, endogenous))
    return Sides(left, parts[0], parts[1] if len(parts) == 2 else None, arithmetic)
