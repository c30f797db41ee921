"""Build a specification and its sample from a formula and a data frame."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.errors import DataError, FormulaError, OptionError, listing
from kmdstats.formula.absorbed import drop_singletons
from kmdstats.formula.columns import find_column, unknown_column
from kmdstats.formula.design import Term, build_design, parse_terms
from kmdstats.formula.expression import column_code, parse
from kmdstats.formula.factors import Factor
from kmdstats.formula.functions import FUNCTIONS
from kmdstats.formula.sample import Sample, build_sample, row_values
from kmdstats.formula.specification import Equation, Parameters, Specification
from kmdstats.formula.split import Sides, normalise, split_at, split_formula


@dataclass(frozen=True)
class _Line:
    """One equation as written."""

    label: str
    outcome: str
    terms: tuple[Term, ...] = ()
    right: str | None = None


def _without_intercept(terms: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(term for term in terms if term)


def _lines(sides: Sides, label: str | None, start: Mapping[str, float]) -> list[_Line]:
    if sides.arithmetic:
        return [_Line(label or parse(sides.left).column or sides.left, sides.left, (), sides.right)]
    terms, outcomes = parse_terms(sides.right), _without_intercept(parse_terms(sides.left))
    # patsy's algebra would quietly reduce y**2, y + 1 and (y - w) to y.
    listed = "+".join(term[0] for term in outcomes)
    if not outcomes or re.sub(r"[\s()]", "", listed) != re.sub(r"[\s()]", "", sides.left):
        raise FormulaError(
            f"The left side {sides.left!r} must be outcomes joined by '+'. For arithmetic, wrap "
            f"it: I({sides.left})."
        )
    if label is not None and len(outcomes) > 1:
        raise FormulaError(f"The equation {label!r} has several outcomes. Give each its own entry.")
    if len(split_at(sides.right, "+")) == 1 and len(terms) == 2 and len(terms[1]) == 1:
        only = parse(terms[1][0])
        if isinstance(only.tree, ast.Call) and set(only.values) & set(start):
            raise FormulaError(
                f"With '~', {sides.right} would get an intercept and a coefficient of its own. "
                f"For plain arithmetic write '{sides.left} = {sides.right}'; if you want both, "
                f"write '{sides.left} ~ 1 + {sides.right}'."
            )
    return [_Line(label or parse(code).column or code, code, terms) for (code,) in outcomes]


def _fragment(text: Any, option: str) -> tuple[Term, ...]:
    if isinstance(text, list | tuple) and text and all(isinstance(item, str) for item in text):
        text = " + ".join(text)
    if not isinstance(text, str) or not text.strip() or len(split_at(normalise(text), "|")) > 1:
        raise OptionError(f"{option} must be a sum of terms such as 'a + b', not {text!r:.60}.")
    return parse_terms(normalise(text))


class FormulaPlan:
    """A formula's terms, with every name traced to a column, a parameter or the caller.

    ``raw`` holds the columns that it uses, as they stand in ``frame``.
    """

    def __init__(
        self,
        formula: Any,
        frame: pd.DataFrame,
        parameters: Parameters,
        controls: Any,
        absorb: Any,
        caller: Mapping[str, Any],
    ) -> None:
        self.formula = dict(formula) if isinstance(formula, Mapping) else formula
        written = self.formula if isinstance(formula, Mapping) and formula else {None: formula}
        sides = {label and str(label): split_formula(text) for label, text in written.items()}
        self.parameters, self.values = parameters, {**parameters.start, **parameters.fixed}
        self.lines = [line for key, s in sides.items() for line in _lines(s, key, self.values)]
        self.controls = () if controls is None else _fragment(controls, "controls")
        effects = () if absorb is None else _without_intercept(_fragment(absorb, "absorb"))
        self.absorb = tuple(
            tuple(code if parse(code).is_categorical else f"C({code})" for code in term)
            for term in effects
        )
        self.raw: dict[str, Any] = {}
        self.factors: dict[str, Factor] = {}
        for line in self.lines:
            self._trace(
                [(line.outcome,), *line.terms, (line.right or line.outcome,)], frame, caller
            )
        self.conditioning = self._conditioning(list(sides.values()))
        outside = (*self.conditioning, *self.controls, *self.absorb)
        self._trace(outside, frame, caller)
        self._check_parameters(outside)

    def _trace(self, terms: Iterable[Term], frame: pd.DataFrame, caller: Mapping[str, Any]) -> None:
        for code in (code for term in terms for code in term if code not in self.factors):
            expression, columns, parameters, names = parse(code), [], [], {}
            for name in expression.values:
                column, outer = find_column(frame, name), caller.get(name)
                if column is not None and name in self.parameters.start:
                    raise OptionError(
                        f"{name!r} is both in start and a column. Rename the parameter."
                    )
                if column is None and name in self.values:
                    parameters.append(name)
                elif column is not None or _is_per_row(outer, len(frame)):
                    self.raw[name] = _per_row(outer, frame, name) if column is None else column
                    columns.append(name)
                elif name in caller and name != "np" and expression.column != name:
                    names[name] = _in_row_order(outer, frame, name)
                elif name not in FUNCTIONS or (
                    name.islower() and name not in ("np", "int", "float", "str", "bool")
                ):
                    raise _unknown_name(frame, name, code)
            for name in expression.functions:
                outer = caller.get(name)
                if callable(outer) and not _gives_way(outer, FUNCTIONS.get(name)):
                    names[name] = outer
                elif name not in FUNCTIONS:
                    hint = f" Write np.{name}." if hasattr(np, name) else " Define or import it."
                    raise FormulaError(f"{code!r} calls the unknown function {name!r}.{hint}")
            self.factors[code] = Factor(code, tuple(columns), tuple(parameters), names)

    def _conditioning(self, sides: list[Sides]) -> tuple[Term, ...]:
        given = [s.conditioning and _without_intercept(parse_terms(s.conditioning)) for s in sides]
        if len({terms and frozenset(map(frozenset, terms)) for terms in given}) > 1:
            raise FormulaError(
                "The equations of a system share one conditioning set. Write the same variables "
                "right of the bar in each."
            )
        terms = list(given[0] or ())
        if given[0] is None:
            for line in self.lines:
                for term in line.terms if line.right is None else [(line.right,)]:
                    used = [self.factors[code] for code in term]
                    if line.right is None and not any(factor.parameters for factor in used):
                        terms.append(term)
                    else:
                        terms += [(column_code(name),) for f in used for name in f.columns]
        if given[0] is not None and not terms:
            raise FormulaError(
                "Right of the bar stands no variable. List the conditioning variables."
            )
        return _without_intercept(dict.fromkeys(terms))

    def _check_parameters(self, outside: Iterable[Term]) -> None:
        used = {name for factor in self.factors.values() for name in factor.parameters}
        if unused := [name for name in self.parameters.start if name not in used]:
            raise OptionError(f"start names {listing(unused)}, which the formula does not use.")
        if misplaced := [
            code for term in outside for code in term if self.factors[code].parameters
        ]:
            raise FormulaError(
                f"{listing(misplaced)} holds a parameter, which conditioning variables, controls "
                "and absorbed effects cannot. Use the data columns there."
            )
        held = {name: value for name, value in self.parameters.fixed.items() if name in used}
        self.parameters = replace(self.parameters, start={**self.parameters.start, **held})

    def specify(self, sample: Sample) -> tuple[Specification, Sample]:
        """Learn the factors on ``sample``, less its singletons, and lay out the designs."""
        sample = drop_singletons(sample, self.absorb, self.factors)
        learned = {code: f.learn(sample, self.values) for code, f in self.factors.items()}
        factors = {code: factor for code, (factor, _) in learned.items()}
        contrasts = {code: contrast for code, (_, contrast) in learned.items()}

        def design(terms: tuple[Term, ...], drop_intercept: bool) -> Any:
            full = build_design(terms, factors, contrasts, len(sample))
            if drop_intercept and () in terms:
                return replace(full, names=full.names[1:], blocks=full.blocks[1:])
            return full

        # The intercept is partialled out with the controls, unless the formula removes it.
        wanted = all(line.right is not None or () in line.terms for line in self.lines)
        if self.controls and not wanted and any(() in line.terms for line in self.lines):
            raise FormulaError("With controls=, give every equation an intercept, or none.")
        controls = self.controls if wanted or self.absorb else _without_intercept(self.controls)
        moved = bool(self.absorb) or () in controls
        equations = []
        for line in self.lines:
            _check_outcome(factors[line.outcome], line.right and factors[line.right])
            equations.append(
                Equation(line.label, line.outcome, design(line.terms, moved), line.right)
            )
        is_system = len(equations) > 1 or isinstance(self.formula, dict)
        return Specification(
            tuple(equations),
            factors,
            self.conditioning,
            self.parameters,
            design(controls, bool(self.absorb)),
            self.absorb,
            self.formula,
            is_system=is_system,
        ), sample

    def build(
        self, frame: pd.DataFrame, weights: Any, subset: Any, missing: str
    ) -> tuple[Specification, Sample]:
        """The specification and sample of an in-memory ``frame``."""
        return self.specify(
            build_sample(self.raw, frame, weights, subset, missing).require_rows(self.raw)
        )


def _is_per_row(value: Any, n: int) -> bool:
    return isinstance(value, np.ndarray | pd.Series | pd.Categorical) and np.shape(value)[:1] == (
        n,
    )


def _per_row(value: Any, frame: pd.DataFrame, name: str) -> Any:
    return value if np.ndim(value) > 1 else row_values(value, frame, repr(name))


def _in_row_order(value: Any, frame: pd.DataFrame, name: str) -> Any:
    """A caller's frame, as in ``I(x + other.w)``, indexed like the columns that terms see."""
    if not isinstance(value, pd.DataFrame) or len(value) != len(frame):
        return value
    positions = row_values(pd.Series(np.arange(len(value)), value.index), frame, repr(name))
    return value.iloc[positions.to_numpy()].reset_index(drop=True)


def _gives_way(function: Any, ours: Any) -> bool:
    """``from math import exp`` must not displace the version for arrays, nor patsy's C ours."""
    unfit = getattr(function, "__module__", None) in ("math", "patsy.categorical")
    return function is ours or (ours is not None and unfit)


def _unknown_name(frame: pd.DataFrame, name: str, code: str) -> DataError:
    if dotted := [label for label in frame.columns if "." in str(label) and str(label) in code]:
        return DataError(f"A name with a dot needs backticks or Q: write `{dotted[0]}`.")
    advice = "" if parse(code).column == name else " If it is a parameter, name it in start=."
    return unknown_column(frame, name, advice)


def _check_outcome(outcome: Factor, right: Any) -> None:
    for side in filter(None, (outcome, right)):
        if side.levels is not None and len(side.levels) > 2:
            raise DataError(
                f"{side.code!r} has {len(side.levels):,} levels ({listing(side.levels, 4)}), but "
                "an outcome must be numeric or have two. Convert it to numbers or to one dummy."
            )
        if side.width > 1:
            raise FormulaError(f"{side.code!r} has several columns. Join outcomes with '+'.")
