"""Absorbed effects: how they are written, their cells, and rows that are alone in one."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, renumbered
from kmdstats.data.labels import levels_of
from kmdstats.data.sample import Sample
from kmdstats.errors import DataError, FormulaError
from kmdstats.formula.expressions.expression import POOLING_CALLS, called, name_of, parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.split import TOKEN
from kmdstats.formula.terms import Term, parse_terms, without_intercept

NAME = r"""(?:Q\("[^"]*"\)|[^\W\d]\w*)"""
#: Stata's, Julia's, R's and linearmodels' spellings, and ours.
TRANSLATIONS = [
    (rf"\(\s*1\s*\|\s*({NAME})\s*\)", r"\1"),
    (rf"\(\s*1\s*\+\s*({NAME})\s*\|\s*({NAME})\s*\)", r"\2[\1]"),
    (r"^(?:absorb|a|c|list)\((.*)\)$", r"\1"),
    (rf"^\s*\[?\s*(['\"]?{NAME}['\"]?(?:\s*,\s*['\"]?{NAME}['\"]?)*)\s*\]\s*$", r"\1"),
    (rf"(?<!Q\()['\"]({NAME})['\"]", r"\1"),
    (rf"^C\(({NAME}),\s*({NAME})\)$", r"\1 + \2"),
    (rf"\bfe\(({NAME})\)\s*&\s*(?!fe\()({NAME})", r"\1[[\2]]"),
    (rf"\b(?:fe|factor|as\.factor)\(({NAME})\)", r"\1"),
    (r"\bi\.(?=\w)", ""),
    (rf"\bc\.({NAME})(#+)({NAME})", r"\3\2c.\1"),
    (rf"##c\.({NAME})", r"[\1]"),
    (rf"#c\.({NAME})", r"[[\1]]"),
    ("##", "*"),
    (r"\s*[#&]\s*", ":"),
    (r"\s*[;|]\s*|(?<=[\w\])])\s+(?=[^\W\d])", " + "),
    (r"\bEntityEffects\b", "entity"),
    (r"\bTimeEffects\b", "time"),
]


@dataclass(frozen=True)
class Effect:
    """For each cell of the factors ``cells``: a level if ``has_level``, and each of ``slopes``."""

    cells: Term
    slopes: Term = ()
    has_level: bool = True

    @property
    def codes(self) -> Term:
        return (*self.cells, *self.slopes)

    @property
    def label(self) -> str:
        """The effect in fixest's notation: firm, firm[t], or firm[[t]] for slopes alone."""
        cells = ":".join(parse(code).column or code[2:-1] for code in self.cells)
        slopes = f"[{', '.join(self.slopes)}]" if self.slopes else ""
        return cells + (slopes if self.has_level else f"[{slopes}]")


def other_spelling(text: str) -> FormulaError | None:
    """The error that offers our spelling, if ``text`` is in another package's."""
    ours = text
    for pattern, replacement in TRANSLATIONS:
        ours = re.sub(pattern, replacement, ours)
    if ours == text:
        return None
    return FormulaError(
        f"Cannot read absorb={text!r}. Did you mean {as_sum(ours)!r}? Effects are columns joined "
        "by '+'; a:b has one for each combination, and a[t] adds a slope in t for each level of a."
    )


def as_sum(text: str) -> str:
    """``text`` with the commas and fixest's ^ between effects as patsy's + and :."""
    tokens: list[str] = []
    in_python = [False]  # for each open bracket, whether it holds Python code and not terms
    for token in TOKEN.findall(text):
        if token in "([{":
            before = "".join(tokens).rstrip()[-1:]
            is_call = bool(re.match(r"[\w)\]]", before))
            in_python.append(in_python[-1] or token != "(" or is_call)
        elif token in ")]}" and len(in_python) > 1:
            in_python.pop()
        tokens.append(token if in_python[-1] else {",": " +", "^": ":"}.get(token, token))
    return "".join(tokens)


def _has_slopes(subject: ast.expr, inner: ast.expr, columns: Container[str]) -> bool:
    """Whether ``subject[inner]`` is fixest's syntax, and not a slice or a table's lookup."""
    if (name := name_of(subject)) is not None:
        return name in columns
    is_table = isinstance(subject, ast.Attribute) and subject.attr in ("str", "loc", "iloc")
    is_table |= called(subject) in POOLING_CALLS
    return not is_table and any(map(name_of, ast.walk(inner)))


def _effect(term: Term, text: str, columns: Container[str]) -> Effect:
    """Read one ``term`` of the option ``absorb``, whose whole ``text`` is for messages."""
    cells = []
    slopes: list[str] = []
    has_level = True
    for code in term:
        match parse(code).tree:
            case ast.Subscript(subject, inner) if _has_slopes(subject, inner, columns):
                has_level &= not isinstance(inner, ast.List)
                listed = inner.elts if isinstance(inner, ast.List | ast.Tuple) else [inner]
                code = ast.unparse(subject)
                slopes += [ast.unparse(node) for node in listed]
                is_nested = isinstance(subject, ast.Subscript) and _has_slopes(
                    subject.value, subject.slice, columns
                )
                if is_nested or any(
                    isinstance(n, ast.BinOp | ast.Slice | ast.Constant) for n in listed
                ):
                    raise FormulaError(
                        f"In absorb={text!r}, one pair of brackets must list the variables whose "
                        "slopes vary, as in firm[t] or firm[t, I(t**2)]."
                    )
            case (
                ast.List()
                | ast.BinOp(op=ast.BitAnd() | ast.BitOr(), left=ast.Name() | ast.Constant())
            ):
                raise other_spelling(text) or FormulaError(
                    f"Cannot read absorb={text!r}. Join effects by '+'; wrap arithmetic in I(…)."
                )
        cells.append(code if parse(code).is_categorical else f"C({code})")
    return Effect(tuple(cells), tuple(slopes), has_level)


def parse_effects(text: str, columns: Container[str]) -> tuple[Effect, ...]:
    """The effects in the ``absorb`` option, for data with the given ``columns``."""
    terms = without_intercept(parse_terms(as_sum(text)))
    return tuple(dict.fromkeys(_effect(term, text, columns) for term in terms))


def _keys(codes: Sequence[Array], sizes: Sequence[int]) -> Array:
    """One integer for each combination of ``codes``; Python's, where 64 bits are too few."""
    keys = codes[0].astype(np.int64 if math.prod(sizes) < 2**63 else object)
    for factor_codes, size in zip(codes[1:], sizes[1:]):
        keys = keys * size + factor_codes.astype(keys.dtype)
    return keys


def cell_keys(
    effect: Effect, factors: Mapping[str, Factor], values: Callable[[str], Array]
) -> Array:
    """Return the (n,) keys of the rows' cells. A cell has the same key on any data.

    ``values`` gives a factor's (n,) positions in its levels, from its code.
    """
    sizes = [len(factors[code].levels or ()) for code in effect.cells]
    return _keys([values(code) for code in effect.cells], sizes)


def _cells_with_levels(
    sample: Sample, effects: Sequence[Effect], factors: Mapping[str, Factor]
) -> list[Array]:
    """Return the (n,) cell numbers of each effect that has a level, and check all effects."""
    codes = {}
    sizes = {}
    for code in dict.fromkeys(code for effect in effects for code in effect.cells):
        column = factors[code].on_rows(sample.columns, sample.rows, {}).column
        name = code[2:-1]  # without the C(…) around it
        if column.ndim > 1:
            raise FormulaError(f"{name!r} in absorb= has several columns. Put it in controls=.")
        codes[code], levels = levels_of(column)
        sizes[code] = len(levels)
        is_mostly_distinct = 2 * len(levels) > len(sample)
        if column.dtype.kind == "f" and is_mostly_distinct and (column % 1).any():
            raise continuous_effect(name)
    cells = []
    for effect in effects:
        if effect.has_level:
            keys = _keys([codes[c] for c in effect.cells], [sizes[c] for c in effect.cells])
            cells.append(renumbered(keys)[1])
    return cells


def _in_cell_with(count: int, marked: Array, cells: Sequence[Array]) -> Array:
    """Mark the rows whose cell, in any effect, holds exactly ``count`` of the ``marked`` rows."""
    return np.asarray(np.any([np.bincount(cell, marked)[cell] == count for cell in cells], axis=0))


def continuous_effect(name: str) -> DataError:
    return DataError(
        f"{name!r} in absorb= is continuous. Put it in controls=, or for a slope in each group "
        f"write group[{name}]."
    )


def no_informative_rows(or_else: str = "") -> DataError:
    return DataError(
        f"No usable rows: each is alone in a level of absorb={or_else}. Absorb coarser effects."
    )


def drop_uninformative(
    sample: Sample,
    effects: Sequence[Effect],
    factors: Mapping[str, Factor],
    at_ends: Sequence[Array],
) -> Sample:
    """Drop rows that are alone in a cell, repeatedly, as reghdfe and pyfixest do.

    Each of ``at_ends`` marks the outcomes at one end of a family's domain, such as zero counts.
    A cell with no other outcome would need an infinite effect, and is dropped too.
    """
    if not effects:
        return sample
    cells = _cells_with_levels(sample, effects, factors)
    kept = np.ones(len(sample), dtype=bool)
    is_zero = np.zeros(len(sample), dtype=bool)
    # Dropping a row for one effect can leave another row alone in a cell of the next.
    while True:
        for at_end in at_ends:
            is_zero |= kept & _in_cell_with(0, kept & ~at_end, cells)
            kept &= ~is_zero
        alone = kept & _in_cell_with(1, kept, cells)
        if not alone.any():
            break
        kept &= ~alone
    if not kept.any():
        raise no_informative_rows(
            ", or in one whose outcomes are all zero" if is_zero.any() else ""
        )
    sample = sample.without(is_zero, "in all-zero groups")
    return sample.without(~kept[~is_zero], "singleton")
