"""The terms of fixest, R and formulaic, rewritten as ours."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from kmdstats.errors import FormulaError
from kmdstats.formula.calls import WORD, Call, quote_dotted_columns, rewrite_calls, whole_number
from kmdstats.formula.expressions.functions import SHIFTS
from kmdstats.formula.expressions.limits import MAX_DEGREE, MAX_TERMS
from kmdstats.formula.offsets import without_offsets
from kmdstats.formula.split import Sides, split_at
from kmdstats.formula.terms import parse_terms, without_intercept

FIXEST_SHIFTS = {"l": "lag", "f": "lead", "d": "diff"}
STEPWISE = ("sw", "sw0", "csw", "csw0", "mvsw")
CONTRASTS = {"contr.treatment": "Treatment", "contr.sum": "Sum"}
R_LOGICALS = {"TRUE": "True", "FALSE": "False"}
CALLED = re.compile(r"(\w+)\s*\(")
MINUS_ONE = re.compile(r"-\s*1")
SWITCHES = {"True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False}


def keeps_intercept(equations: Iterable[Sides], controls: str | None) -> bool:
    """Whether no part of the model, as written, has a "0 +" or a "- 1"."""
    sums = [controls or "1"]
    for sides in (equation for equation in equations if not equation.arithmetic):
        sums += [sides.right, *(sides.declared or ())]
    pieces = (piece for text in sums for piece in split_at(text, "+"))
    return not any(piece == "0" or "1" in split_at(piece, "-")[1:] for piece in pieces)


def _members(text: str) -> list[str] | None:
    """The members of R's ``c(a, b)`` or of a list; None for anything else."""
    listed = re.fullmatch(r"c\((.*)\)|\[(.*)\]", text)
    return None if listed is None else [m for m in split_at(listed[1] or listed[2] or "", ",") if m]


def _as_factor(text: str) -> str:
    """Python code as one factor of a term, whose operators patsy's algebra leaves alone."""
    is_single = re.fullmatch(r"\w+", text) or re.fullmatch(r"[\w.]+\([^()]*\)", text)
    return text if is_single else f"I({text})"


def _as_sum(terms: Sequence[str], call: Call) -> str:
    """Return the ``terms`` that ``call`` expands to, as text that can take its place."""
    if len(terms) == 1:
        return terms[0]
    if call.place == "python":
        raise FormulaError(
            f"{str(call)!r} stands for several terms, so it cannot go inside a function or an "
            "equation with '='. Write each term out."
        )
    return f"({' + '.join(terms)})"


def _several_models(call: Call) -> FormulaError:
    """Return the error for fixest's sw(…), csw(…) or c(…), with the loop to write instead."""
    steps = list(call.arguments)
    if call.name.startswith("csw"):
        steps = [" + ".join(steps[: count + 1]) for count in range(len(steps))]
    if call.name.endswith("0"):
        steps.insert(0, "1")
    formula = "{part} ~ …" if call.name == "c" else "y ~ {part} + …"
    return FormulaError(
        f"{str(call)!r} asks for several models, and a call builds one. Write a loop: "
        f'[kmd(f"{formula}", data).fit() for part in {steps}].'
    )


@dataclass
class Translator:
    """Rewrites the parts of one model, leaving the ``caller``'s own functions as they are.

    ``uncentred`` collects each ``poly`` that became plain powers, where R would centre them.
    ``degrees`` has the highest power that any ``poly`` takes of each factor, by its code.
    ``added`` has the functions that rewriting has brought in.
    """

    frame: pd.DataFrame
    caller: Mapping[str, Any]
    has_clock: bool
    has_intercept: bool
    uncentred: list[str] = field(default_factory=list)
    degrees: dict[str, int] = field(default_factory=dict)
    added: set[str] = field(default_factory=set)

    def _is_user_function(self, name: str) -> bool:
        """Whether the caller has a function ``name`` that must be left alone.

        NumPy's and pyfixest's do not count: np.poly is another thing, and pyfixest's ``i`` is
        the one that is translated.
        """
        function = self.caller.get(name)
        package = str(getattr(function, "__module__", "")).partition(".")[0]
        return callable(function) and package not in ("numpy", "pyfixest")

    def _quoted(self, text: str) -> str:
        return quote_dotted_columns(text, {*self.frame.columns, *self.frame.index.names})

    def _range(self, text: str, call: Call) -> list[int]:
        """The whole numbers in ``3``, ``-1:2`` or ``c(1, 3:4)``."""
        if (members := _members(text)) is not None:
            return [number for member in members for number in self._range(member, call)]
        ends = [whole_number(end, self.caller) for end in split_at(text, ":")]
        if ends[0] is None or ends[-1] is None or len(ends) > 2:
            raise FormulaError(
                f"Cannot read {text!r} in {str(call)!r}. Write whole numbers, as 2, 1:3 or c(1, 4)."
            )
        if (count := abs(ends[-1] - ends[0]) + 1) > MAX_TERMS:
            raise FormulaError(
                f"{str(call)!r} would expand to {count:,} terms, and the limit is {MAX_TERMS:,}. "
                "Use a shorter range."
            )
        step = 1 if ends[0] <= ends[-1] else -1
        return list(range(ends[0], ends[-1] + step, step))

    def _shifts(self, call: Call) -> str:
        """Expand a lag, lead or difference over a range, as l(x, 1:3), to a term for each
        period.
        """
        name = FIXEST_SHIFTS.get(call.name, call.name)
        if self._is_user_function(name) and not self.has_clock:
            raise FormulaError(
                f"{str(call)!r} means our {name}, but you have a function of that name. Give "
                f"time= or unit= for ours, or write {name}(…) for yours."
            )
        given = call.bound("x", "k", lag="k", lead="k")
        if "k" not in given:
            return f"{name}({given['x']})"
        periods = self._range(given["k"], call)
        if not periods or 0 < len(self.frame) <= len(periods):
            raise FormulaError(
                f"{str(call)!r} has {len(periods):,} terms for {len(self.frame):,} rows. Use a "
                "range of periods that the data can fill."
            )
        terms = [f"{name}({given['x']}, {k})" for k in periods]
        if 0 in periods and name != "diff":
            terms[periods.index(0)] = _as_factor(given["x"])
        return _as_sum(terms, call)

    def _indicators(self, call: Call) -> str:
        """fixest's ``i``: a dummy for each level but ``ref``, times any variable."""
        given = call.bound("f", "x", "ref", factor_var="f", var="x", var2="x")
        if call.place == "python" or whole_number(given.get("x", ""), {}) is not None:
            raise FormulaError(
                f"Cannot read {str(call)!r}. Write i(f), i(f, x) or i(f, x, ref=level) as a term."
            )
        reference = given.get("ref", "[]")
        levels: list[str] = []
        members = _members(reference)
        if members is None:
            members = [reference]
        for member in members:
            if len(split_at(member, ":")) > 1:
                levels += map(str, self._range(member, call))
            else:
                levels.append(R_LOGICALS.get(member, member))
        reference = levels[0] if len(levels) == 1 else f"[{', '.join(levels)}]"
        if "x" in given:
            is_labels = given["x"].startswith("i.")
            other = f"C({given['x'][2:]})" if is_labels else _as_factor(given["x"])
            return f"(C({given['f']}, ref={reference}):{other})"
        if not levels:
            return f"C({given['f']})"
        # Only beside an intercept does patsy leave the reference level out.
        is_plain = len(levels) == 1 and given["ref"] not in R_LOGICALS
        if is_plain and call.place == "alone" and self.has_intercept:
            return f"C({given['f']}, Treatment({reference}))"
        return f"C({given['f']}, ref={reference})"

    def _polynomial(self, call: Call) -> str:
        """Powers that span what R's orthogonal polynomials do."""
        given = call.bound("x", "degree", "raw")
        degree = whole_number(given.get("degree", "1"), self.caller)
        is_raw = SWITCHES.get(given.get("raw", "False"))
        if is_raw is None or degree is None or not 1 <= degree <= MAX_DEGREE:
            raise FormulaError(
                f"{str(call)!r} needs one variable and a degree from 1 to {MAX_DEGREE}, since "
                "higher powers are collinear. For a flexible curve use bs(x, df=…)."
            )
        base = _as_factor(given["x"])
        powers = [base, *(f"I({base}**{power})" for power in range(2, degree + 1))]
        for (code,) in without_intercept(parse_terms(base)):
            self.degrees[code] = max(degree, self.degrees.get(code, 0))
        if is_raw:
            return _as_sum(powers, call)
        if call.place == "alone":
            self.uncentred.append(str(call))
            return _as_sum(powers, call)
        # In a product no intercept takes up the means.
        return _as_sum([f"center({power})" for power in powers], call)

    def _rewritten(self, call: Call, is_dialect: bool) -> str | None:
        """Return our text for ``call``, or None if it stays as it is."""
        name = call.name
        if name == "poly" and (is_dialect or not self._is_user_function(name)):
            return self._polynomial(call)
        if name in SHIFTS and len(call.arguments) == 2:
            periods = call.arguments[1].rpartition("=")[2].strip()
            is_range = len(split_at(call.arguments[1], ":")) > 1 or periods.startswith("c(")
            return self._shifts(call) if is_range else None
        if self._is_user_function(name):
            return None
        if name in FIXEST_SHIFTS:
            return self._shifts(call)
        if name == "i":
            return self._indicators(call)
        if name in ("factor", "as.factor"):
            return f"C({call.bound('x')['x']})"
        if name in STEPWISE or (name == "c" and call.place != "python"):
            raise _several_models(call)
        if name == "contr.treatment" and call.arguments:
            return f"Treatment({call.bound('base')['base']})"
        return None

    def _with_contrasts(self, text: str) -> str:
        """Replace the names of R's contrasts, such as contr.sum, by patsy's."""
        words = WORD.findall(text)
        if "contr" in self.frame.columns:
            return text
        for word in words:
            if word.startswith("contr.") and word not in CONTRASTS and "contr" not in self.caller:
                raise FormulaError(
                    f"{word} is not available. Use patsy's Treatment, Sum, Helmert, Poly or Diff, "
                    "as in C(g, Helmert); their coefficients may be scaled otherwise."
                )
        return "".join(CONTRASTS.get(word, word) for word in words)

    def terms(self, text: str, is_dialect: bool = False, is_python: bool = False) -> str:
        """A sum of terms in our words, or with ``is_python`` one side of an equation."""
        pieces = split_at(text, "+")
        if not is_python and any(MINUS_ONE.fullmatch(piece) for piece in pieces):
            # In the middle of a sum patsy passes over "+ -1", with which R removes the intercept.
            text = " + ".join("0" if MINUS_ONE.fullmatch(piece) else piece for piece in pieces)

        def rewrite(call: Call) -> str | None:
            ours = self._rewritten(call, is_dialect)
            self.added |= set(CALLED.findall(ours or "")) - set(CALLED.findall(str(call)))
            return ours

        text = rewrite_calls(self._quoted(text), rewrite, "python" if is_python else "alone")
        return self._with_contrasts(text)

    def terms_and_offsets(self, text: str, is_dialect: bool = False) -> tuple[str, tuple[str, ...]]:
        """`terms` without any ``offset(…)``, and the code inside each of those."""
        text = self.terms(text, is_dialect)
        return (text, ()) if self._is_user_function("offset") else without_offsets(text)

    def effects(self, text: str) -> str:
        """The text of absorbed effects, which have a syntax of their own."""

        def refuse_stepwise(call: Call) -> None:
            if call.name in STEPWISE and not self._is_user_function(call.name):
                raise _several_models(call)

        return rewrite_calls(self._quoted(text), refuse_stepwise)

    def sides(self, sides: Sides) -> Sides:
        """A formula's parts in our words, with the offsets set apart."""
        is_dialect = sides.wants_controls
        left = self.terms(sides.left, is_dialect, sides.arithmetic)
        offsets: tuple[str, ...] = ()
        if sides.arithmetic:
            right = self.terms(sides.right, is_python=True)
        else:
            right, offsets = self.terms_and_offsets(sides.right, is_dialect)
        declared = sides.declared
        if declared is not None:
            exogenous, exogenous_offsets = self.terms_and_offsets(declared[0], is_dialect)
            declared = (exogenous, self.terms_and_offsets(declared[1], is_dialect)[0])
            offsets = tuple(dict.fromkeys(offsets + exogenous_offsets))
        conditioning = sides.conditioning
        if conditioning is not None:
            conditioning, repeated = self.terms_and_offsets(conditioning, is_dialect)
            if stray := [code for code in repeated if code not in offsets]:
                raise FormulaError(
                    f"offset({stray[0]}) stands among the instruments only. Move it to the "
                    "regressors, or use offset=."
                )
        return replace(
            sides,
            left=left,
            right=right,
            conditioning=conditioning,
            declared=declared,
            offsets=offsets,
        )
