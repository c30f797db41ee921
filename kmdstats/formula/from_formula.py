"""Build a specification and its sample from a formula and a data frame."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from kmdstats.data.columns import read_column
from kmdstats.data.frames import row_values, subset_mask
from kmdstats.data.labels import doubts
from kmdstats.data.sample import Sample
from kmdstats.errors import DataError, FormulaError, KMDError, OptionError, listing
from kmdstats.formula.absorbed import (
    Effect,
    as_sum,
    drop_uninformative,
    other_spelling,
    parse_effects,
)
from kmdstats.formula.cautions import factor_cautions
from kmdstats.formula.design import Design, build_design, require_room
from kmdstats.formula.dialects import placed
from kmdstats.formula.expressions.expression import column_code, parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.expressions.lags import lag_cautions, require_lagged_rows
from kmdstats.formula.expressions.learning import complete_rows, learn
from kmdstats.formula.link import Link, family_of
from kmdstats.formula.names import read_clock, trace
from kmdstats.formula.offsets import (
    offset_column,
    offset_factor,
    require_numbers,
    with_exposure_caution,
)
from kmdstats.formula.pasted import Translator, keeps_intercept
from kmdstats.formula.rivals import intercept_cautions, power_cautions
from kmdstats.formula.roles import contradictions
from kmdstats.formula.specification import Equation, Parameters, Specification
from kmdstats.formula.split import Sides, normalise, split_at, split_formula
from kmdstats.formula.terms import Term, parse_terms, vanishing_terms, without_intercept


@dataclass(frozen=True)
class _Line:
    """One equation as written."""

    label: str
    outcome: str
    terms: tuple[Term, ...] = ()
    right: str | None = None
    offsets: tuple[str, ...] = ()


def _lines(sides: Sides, label: str | None, start: Mapping[str, float]) -> list[_Line]:
    if sides.arithmetic:
        return [_Line(label or parse(sides.left).column or sides.left, sides.left, (), sides.right)]
    terms, outcomes = parse_terms(sides.right), without_intercept(parse_terms(sides.left))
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
    return [
        _Line(label or parse(code).column or code, code, terms, offsets=sides.offsets)
        for (code,) in outcomes
    ]


def _sum_of_terms(text: Any, option: str) -> str:
    if isinstance(text, list | tuple) and text and all(isinstance(item, str) for item in text):
        text = " + ".join(text)
    if not isinstance(text, str) or not text.strip():
        raise OptionError(f"{option} must be a sum of terms such as 'a + b', not {text!r:.60}.")
    if option == "controls" and len(split_at(normalise(text), "|")) > 1:
        raise OptionError(f"controls must be a sum of terms such as 'a + b', not {text!r:.60}.")
    return normalise(text)


def _joined(*parts: str | None) -> str | None:
    return " + ".join(filter(None, parts)) or None


def _declared_twice(sides: Sides) -> Iterator[str]:
    """A warning for each term of the endogenous part that the formula also conditions on."""
    if sides.declared is None or sides.conditioning is None:
        return
    exogenous, endogenous, conditioning = (
        {frozenset(term): ":".join(term) for term in parse_terms(text) if term}
        for text in (*sides.declared, sides.conditioning)
    )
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


class FormulaPlan:
    """A formula's terms, with every name traced to a column, a parameter or the caller.

    ``raw`` holds the columns that it uses, as they stand in ``frame``. ``offsets`` has the
    options ``offset`` and ``exposure``, where they were given.
    """

    def __init__(
        self,
        formula: Any,
        frame: pd.DataFrame,
        parameters: Parameters,
        controls: Any,
        absorb: Any,
        caller: Mapping[str, Any],
        time: Any = None,
        unit: Any = None,
        offsets: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = dict(formula) if isinstance(formula, Mapping) else formula
        written = self.formula if isinstance(formula, Mapping) and formula else {None: formula}
        sides = {label and str(label): split_formula(text) for label, text in written.items()}
        self.clock, self.raw = read_clock(time, unit, frame)
        controls = None if controls is None else _sum_of_terms(controls, "controls")
        has_intercept = keeps_intercept(sides.values(), controls)
        translator = Translator(frame, caller, bool(self.clock.names), has_intercept)
        sides = {label: translator.sides(each) for label, each in sides.items()}
        self._sides = list(sides.values())
        sides, named_controls, named_effects = placed(sides)
        shared_offsets: tuple[str, ...] = ()
        if controls is not None:
            controls, shared_offsets = translator.terms_and_offsets(controls)
            if shared_offsets and controls == "1":
                controls = None
        controls = _joined(named_controls, controls)
        absorb = _joined(named_effects, None if absorb is None else _sum_of_terms(absorb, "absorb"))
        self._uncentred = translator.uncentred
        self._degrees = translator.degrees
        self._has_exposure = "exposure" in (offsets or {})
        self.parameters, self.values = parameters, {**parameters.start, **parameters.fixed}
        self.lines = [line for key, s in sides.items() for line in _lines(s, key, self.values)]
        partialled = controls or "0"
        self.controls = parse_terms(partialled)
        self.factors: dict[str, Factor] = {}
        self._frame, self._caller = frame, caller
        for line in self.lines:
            self._trace([(line.outcome,), *line.terms, (line.right or line.outcome,)])
        self.cautions = [caution for s in sides.values() for caution in _declared_twice(s)]
        self.conditioning = self._conditioning(list(sides.values()))
        self._trace((*self.conditioning, *self.controls))
        self.absorb = () if absorb is None else self._effects(translator.effects(absorb))
        self._add_offsets(shared_offsets, offsets or {})
        del self._frame, self._caller  # workers get the plan, and must not get these
        self._check_parameters(
            (*self.conditioning, *self.controls, *(e.codes for e in self.absorb))
        )
        sums = [s.right for s in sides.values() if not s.arithmetic] + [partialled]
        sums += [s.conditioning for s in sides.values() if s.conditioning]
        self.cautions += [caution for text in sums for caution in vanishing_terms(text)]

    def _trace(self, terms: Iterable[Term]) -> None:
        for code in (code for term in terms for code in term if code not in self.factors):
            self.factors[code], raw = trace(
                code, self._frame, self.parameters, self._caller, self.clock
            )
            self.raw.update(raw)

    def _add_offsets(self, in_controls: tuple[str, ...], options: Mapping[str, Any]) -> None:
        """Trace each equation's own offsets, and give all equations those of the options."""
        self.lines = [replace(line, offsets=line.offsets + in_controls) for line in self.lines]
        self._trace(line.offsets for line in self.lines)
        for option, given in options.items():
            name, values = offset_column(option, given, self._frame, {*self.raw, *self.values})
            self.raw[name] = values
            factor = offset_factor(option, name)
            self.factors.setdefault(factor.code, factor)
            self.lines = [
                replace(line, offsets=(*line.offsets, factor.code)) for line in self.lines
            ]
        for line in self.lines:
            if len(set(line.offsets)) < len(line.offsets):
                self.cautions.append(
                    f"One of the offsets {listing(line.offsets)} is given twice, and so counts "
                    "twice. Give it once."
                )
            if moving := [code for code in line.offsets if self.factors[code].parameters]:
                raise FormulaError(
                    f"The offset {listing(moving)} holds a parameter. Write the equation with '='."
                )

    def _effects(self, text: str) -> tuple[Effect, ...]:
        if re.search(r"(?<![\w)])\(\s*1\s*(\+\s*\w+\s*)?\|", text) and (
            error := other_spelling(text)
        ):
            raise error  # lme4's (1 | firm) is valid Python
        try:
            effects = parse_effects(text, {*self._frame.columns, *self._frame.index.names})
            self._trace(effect.codes for effect in effects)
        except KMDError as error:
            raise other_spelling(text) or error from None
        self.cautions += vanishing_terms(as_sum(text))
        return effects

    def _conditioning(self, sides: list[Sides]) -> tuple[Term, ...]:
        given = [s.conditioning and without_intercept(parse_terms(s.conditioning)) for s in sides]
        if len({terms and frozenset(map(frozenset, terms)) for terms in given}) > 1:
            raise FormulaError(
                "The equations of a system share one conditioning set. Write the same variables "
                "right of the bar in each; in another package's syntax, give each equation the "
                "others' exogenous terms as instruments."
            )
        terms = list(given[0] or ())
        if given[0] is None:
            for line in self.lines:
                for term in line.terms if line.right is None else [(line.right,)]:
                    used = [self.factors[code] for code in term]
                    if line.right is None and not any(factor.parameters for factor in used):
                        terms.append(term)
                    elif lagged := [factor.code for factor in used if factor.clock]:
                        raise FormulaError(
                            f"{lagged[0]!r} mixes parameters and lags. List the conditioning "
                            "variables after a bar, as in 'y = a + b*lag(x) | lag(x)'."
                        )
                    else:
                        terms += [(column_code(name),) for f in used for name in f.columns]
                        self.cautions += [
                            f"Without a bar, the model conditions on the columns of {f.code!r} "
                            "and not on their lags or group means. List those right of a bar."
                            for f in used
                            if parse(f.code).reads_neighbours
                        ]
        if given[0] is not None and not terms:
            raise FormulaError(
                "Right of the bar stands no variable. List the conditioning variables."
            )
        return without_intercept(tuple(dict.fromkeys(terms)))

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

    def _sample(
        self, frame: pd.DataFrame, weights: Any, subset: Any, missing: str
    ) -> tuple[Sample, dict[str, Factor]]:
        """The rows of ``frame`` in which no term is missing, and the factors as they saw them."""
        if any(factor.clock for factor in self.factors.values()):  # a lag reaches beyond the subset
            sample = replace(Sample.of(self.raw, frame), used=subset_mask(subset, frame))
        else:
            sample = Sample.of(self.raw, frame, subset)
        if weights is not None:
            weights = read_column(
                row_values(weights, frame, "weights")[sample.in_subset], "weights"
            )
        return complete_rows(self.factors.values(), sample, weights, self.values, missing)

    def _control_terms(self) -> tuple[Term, ...]:
        # The intercept is partialled out with the controls, unless the formula removes it.
        wanted = all(line.right is not None or () in line.terms for line in self.lines)
        if self.controls and not wanted and any(() in line.terms for line in self.lines):
            raise FormulaError("With controls=, give every equation an intercept, or none.")
        return self.controls if wanted or self._absorbs_level else without_intercept(self.controls)

    @property
    def _absorbs_level(self) -> bool:
        return any(effect.has_level for effect in self.absorb)

    def specify(
        self, sample: Sample, unlearned: Mapping[str, Factor], n: int, link: Link | None = None
    ) -> Specification:
        """Learn the factors on ``sample`` and lay out the designs, for ``n`` rows at a time."""
        factors, contrasts, cautions = {}, {}, list(self.cautions)
        for name in self.clock.units:
            cautions += doubts(sample.columns.values[name], name)
        for code in self.factors:
            factors[code], found = learn(unlearned[code], sample, self.values)
            contrasts[code] = found.coding and found.coding.contrast
            cautions += factor_cautions(factors[code], found)
        cautions += lag_cautions([*factors.values()], self.clock, sample.columns, bool(self.absorb))
        controls = self._control_terms()
        regressors = [term for line in self.lines for term in line.terms]
        require_room([*controls, *regressors], factors, n)
        for code in (code for effect in self.absorb for code in effect.slopes):
            if len(factors[code].levels or ()) > 2:
                raise FormulaError(
                    f"The slope {code!r} in absorb= holds labels. For an effect in each of their "
                    f"combinations write group:{code}."
                )

        def design(terms: tuple[Term, ...], drop_intercept: bool) -> Design:
            full = build_design(terms, factors, contrasts)
            if drop_intercept and () in terms:
                return replace(full, names=full.names[1:], blocks=full.blocks[1:])
            return full

        def constant(terms: tuple[Term, ...], design: Design) -> tuple[str, ...]:
            gone = set(without_intercept(terms)) - set(design.column_terms)
            single = {code for code, factor in factors.items() if len(factor.levels or ()) == 1}
            return tuple(":".join(term) for term in terms if term in gone and single & set(term))

        equations, moved = [], self._absorbs_level or () in controls
        for line in self.lines:
            for code in line.offsets:
                require_numbers(factors[code])
            _check_outcome(factors[line.outcome], line.right and factors[line.right])
            equations.append(
                Equation(
                    line.label, line.outcome, design(line.terms, moved), line.right, line.offsets
                )
            )
            if gone := constant(line.terms, equations[-1].design):
                cautions.append(
                    f"The regressor {listing(gone)} has one value in all the rows used, so it has "
                    "no coefficient and is left out. Check the data and the subset."
                )
        partialled = design(controls, self._absorbs_level)
        specification = Specification(
            tuple(equations),
            factors,
            self.conditioning,
            self.parameters,
            partialled,
            self.absorb,
            self.formula,
            is_system=len(equations) > 1 or isinstance(self.formula, dict),
            clock=self.clock,
            constant_controls=constant(controls, partialled),
        )
        cautions += contradictions(specification)
        cautions += power_cautions(self._degrees, factors, sample)
        for sides in () if self._absorbs_level else self._sides:
            cautions += intercept_cautions(sides, self._uncentred, factors)
        specification = replace(specification, cautions=tuple(dict.fromkeys(cautions)), link=link)
        return with_exposure_caution(specification) if self._has_exposure else specification

    def build(
        self, frame: pd.DataFrame, weights: Any, subset: Any, missing: str, link: Link | None
    ) -> tuple[Specification, Sample]:
        """The specification and sample of an in-memory ``frame``."""
        sample, factors = self._sample(frame, weights, subset, missing)
        require_lagged_rows(factors.values(), self.clock, sample)
        sample = sample.require_rows()
        at_ends = []
        if (family := family_of(link)) and self.absorb and not self.parameters.start:
            outcome = learn(factors[self.lines[0].outcome], sample, {})[0]
            values = outcome.as_numbers(outcome.evaluate(sample.columns, sample.rows, {}))[:, 0]
            at_ends = [values == end for end in family.domain if math.isfinite(end)]
        sample = drop_uninformative(sample, self.absorb, factors, at_ends)
        return self.specify(sample, factors, len(sample), link), sample


def _check_outcome(outcome: Factor, right: Any) -> None:
    for side in filter(None, (outcome, right)):
        if side.levels is not None and len(side.levels) > 2:
            raise DataError(
                f"{side.code!r} has {len(side.levels):,} levels ({listing(side.levels, 4)}), but "
                "an outcome must be numeric or have two. Convert it to numbers or to one dummy."
            )
        if side.width > 1:
            raise FormulaError(f"{side.code!r} has several columns. Join outcomes with '+'.")
