"""Build a specification and its sample from a formula and a data frame."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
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
from kmdstats.formula.dialects import in_own_form
from kmdstats.formula.expressions.expression import column_code, parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.expressions.lags import lag_cautions, require_lagged_rows
from kmdstats.formula.expressions.learning import complete_rows, learn
from kmdstats.formula.link import Link, family_of
from kmdstats.formula.names import (
    REWRITING,
    hidden_function,
    protecting_ours,
    read_clock,
    trace,
)
from kmdstats.formula.offsets import (
    offset_column,
    offset_factor,
    require_numbers,
    with_exposure_caution,
)
from kmdstats.formula.pasted import Translator, keeps_intercept
from kmdstats.formula.rivals import intercept_cautions, power_cautions, refuse_varying_slopes
from kmdstats.formula.roles import contradictions
from kmdstats.formula.specification import Equation, Parameters, Specification
from kmdstats.formula.split import Sides, split_formula
from kmdstats.formula.terms import Term, parse_terms, vanishing_terms, without_intercept
from kmdstats.formula.written import option_terms, repeated_role_cautions, written_equations

#: The start of one of lme4's random effects, (1 | firm) or (1 + t | firm).
RANDOM_EFFECT = re.compile(r"(?<![\w)])\(\s*1\s*(\+\s*\w+\s*)?\|")


class FormulaPlan:
    """A formula's terms, with every name traced to a column, a parameter or the caller.

    The constructor reads the formula. `specify` then learns levels and transforms from a sample,
    which may be a part of the data, and `build` does both the sampling and that for a frame in
    memory.

    ``raw`` holds the columns that it uses, as they stand in ``frame``. ``offsets`` has the
    options ``offset`` and ``exposure``, where they were given. ``values`` has the start or fixed
    value of each named parameter.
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
        texts = self.formula if isinstance(formula, Mapping) and formula else {None: formula}
        sides = {label and str(label): split_formula(text) for label, text in texts.items()}
        self.clock, self.raw = read_clock(time, unit, frame)

        # Rewrite other packages' syntax, which may name controls and effects of its own.
        if controls is not None:
            controls = option_terms(controls, "controls")
        if absorb is not None:
            absorb = option_terms(absorb, "absorb")
        given = (*texts.values(), controls, absorb)
        written = " ".join(text for text in given if isinstance(text, str))
        caller = protecting_ours(caller, written, frame)
        has_intercept = keeps_intercept(sides.values(), controls)
        translator = Translator(frame, caller, bool(self.clock.names), has_intercept)
        sides = {label: translator.sides(parts) for label, parts in sides.items()}
        self._sides = list(sides.values())
        sides, named_controls, named_effects = in_own_form(sides)
        shared_offsets: tuple[str, ...] = ()
        if controls is not None:
            controls, shared_offsets = translator.terms_and_offsets(controls)
            if shared_offsets and controls == "1":
                controls = None
        controls = _joined(named_controls, controls)
        absorb = _joined(named_effects, absorb)
        self._uncentred = translator.uncentred
        self._degrees = translator.degrees
        self._has_exposure = "exposure" in (offsets or {})

        # Cut the text into terms.
        self.parameters = parameters
        self.values = {**parameters.start, **parameters.fixed}
        self.equations = [
            equation
            for label, parts in sides.items()
            for equation in written_equations(parts, label, self.values)
        ]
        control_text = controls or "0"
        self.controls = parse_terms(control_text)

        # Trace the names in each term.
        self.factors: dict[str, Factor] = {}
        self._frame = frame
        self._caller = caller
        for equation in self.equations:
            self._trace([(equation.outcome,), *equation.terms])
            if equation.right:
                self._trace([(equation.right,)])
        self.cautions: list[str] = []
        for parts in sides.values():
            self.cautions += repeated_role_cautions(parts)
        self.conditioning = self._conditioning(list(sides.values()))
        self._trace((*self.conditioning, *self.controls))
        refuse_varying_slopes((c for term in self.conditioning for c in term), frame.columns)
        self.absorb = () if absorb is None else self._effects(translator.effects(absorb))
        self._add_offsets(shared_offsets, offsets or {})
        for factor in self.factors.values():
            for name in translator.added.intersection(REWRITING, factor.names):
                if callable(factor.names[name]):
                    raise hidden_function(name)
        del self._frame, self._caller  # workers get the plan, and must not get these

        effect_terms = [effect.codes for effect in self.absorb]
        self._check_parameters((*self.conditioning, *self.controls, *effect_terms))
        sums = [parts.right for parts in sides.values() if not parts.arithmetic]
        sums.append(control_text)
        sums += [parts.conditioning for parts in sides.values() if parts.conditioning]
        for text in sums:
            self.cautions += vanishing_terms(text)

    def _trace(self, terms: Iterable[Term], caller: Mapping[str, Any] | None = None) -> None:
        """Add each new factor of ``terms`` to ``factors``, and its columns to ``raw``."""
        for term in terms:
            for code in term:
                if code in self.factors:
                    continue
                factor, columns = trace(
                    code, self._frame, self.parameters, caller or self._caller, self.clock
                )
                self.factors[code] = factor
                self.raw.update(columns)

    def _add_offsets(self, in_controls: tuple[str, ...], options: Mapping[str, Any]) -> None:
        """Trace each equation's own offsets, and give all equations those of the options."""
        self.equations = [replace(eq, offsets=eq.offsets + in_controls) for eq in self.equations]
        self._trace(eq.offsets for eq in self.equations)
        for option, given in options.items():
            name, values = offset_column(option, given, self._frame, {*self.raw, *self.values})
            self.raw[name] = values
            factor = offset_factor(option, name)
            self.factors.setdefault(factor.code, factor)
            self.equations = [
                replace(eq, offsets=(*eq.offsets, factor.code)) for eq in self.equations
            ]
        for eq in self.equations:
            if len(set(eq.offsets)) < len(eq.offsets):
                self.cautions.append(
                    f"One of the offsets {listing(eq.offsets)} is given twice, and so counts "
                    "twice. Give it once."
                )
            if with_parameters := [code for code in eq.offsets if self.factors[code].parameters]:
                raise FormulaError(
                    f"The offset {listing(with_parameters)} holds a parameter. Write the equation "
                    "with '='."
                )

    def _effects(self, text: str) -> tuple[Effect, ...]:
        """Parse and trace the absorbed effects in ``text``."""
        # lme4's (1 | firm) is valid Python, so parsing alone would not refuse it.
        if RANDOM_EFFECT.search(text):
            misspelling = other_spelling(text)
            if misspelling is not None:
                raise misspelling
        # A C of the caller's own that is written elsewhere is not meant for the effects.
        caller = protecting_ours(self._caller, text, self._frame)
        try:
            effects = parse_effects(text, {*self._frame.columns, *self._frame.index.names})
            self._trace((effect.codes for effect in effects), caller)
        except KMDError as error:
            raise other_spelling(text) or error from None
        for code in (code for effect in effects for code in effect.cells):
            if "C" in self.factors[code].names:
                raise hidden_function("C")
        self.cautions += vanishing_terms(as_sum(text))
        return effects

    def _conditioning(self, sides: list[Sides]) -> tuple[Term, ...]:
        """Return the conditioning terms, which all equations share."""
        given = [s.conditioning and without_intercept(parse_terms(s.conditioning)) for s in sides]
        # Neither the order of the terms nor that of their factors matters.
        distinct_sets = {terms and frozenset(map(frozenset, terms)) for terms in given}
        if len(distinct_sets) > 1:
            raise FormulaError(
                "The equations of a system share one conditioning set. Write the same variables "
                "right of the bar in each; in another package's syntax, give each equation the "
                "others' exogenous terms as instruments."
            )
        if given[0] is None:
            terms = self._conditioning_without_bar()
        elif given[0]:
            terms = list(given[0])
        else:
            raise FormulaError(
                "Right of the bar stands no variable. List the conditioning variables."
            )
        return without_intercept(tuple(dict.fromkeys(terms)))

    def _conditioning_without_bar(self) -> list[Term]:
        """Return the right sides' terms, since without a bar all of them are exogenous.

        Arithmetic, and any term with a parameter, gives its data columns instead.
        """
        terms: list[Term] = []
        for equation in self.equations:
            right_terms = equation.terms if equation.right is None else ((equation.right,),)
            for term in right_terms:
                factors = [self.factors[code] for code in term]
                if equation.right is None and not any(factor.parameters for factor in factors):
                    terms.append(term)
                    continue
                for factor in factors:
                    if factor.clock:
                        raise FormulaError(
                            f"{factor.code!r} mixes parameters and lags. List the conditioning "
                            "variables after a bar, as in 'y = a + b*lag(x) | lag(x)'."
                        )
                    terms += [(column_code(name),) for name in factor.columns]
                    if parse(factor.code).reads_neighbours:
                        self.cautions.append(
                            f"Without a bar, the model conditions on the columns of "
                            f"{factor.code!r} and not on their lags or group means. List those "
                            "right of a bar."
                        )
        return terms

    def _check_parameters(self, exogenous_terms: Iterable[Term]) -> None:
        """Refuse unused and misplaced parameters, and give the fixed ones their start values."""
        used = {name for factor in self.factors.values() for name in factor.parameters}
        if unused := [name for name in self.parameters.start if name not in used]:
            raise OptionError(f"start names {listing(unused)}, which the formula does not use.")
        codes = [code for term in exogenous_terms for code in term]
        if misplaced := [code for code in codes if self.factors[code].parameters]:
            raise FormulaError(
                f"{listing(misplaced)} holds a parameter, which conditioning variables, controls "
                "and absorbed effects cannot. Use the data columns there."
            )
        fixed = {name: value for name, value in self.parameters.fixed.items() if name in used}
        self.parameters = replace(self.parameters, start={**self.parameters.start, **fixed})

    def _sample(
        self, frame: pd.DataFrame, weights: Any, subset: Any, missing: str
    ) -> tuple[Sample, dict[str, Factor]]:
        """The rows of ``frame`` in which no term is missing, and the factors as they saw them."""
        if any(factor.clock for factor in self.factors.values()):  # a lag reaches beyond the subset
            sample = replace(Sample.of(self.raw, frame), used=subset_mask(subset, frame))
        else:
            sample = Sample.of(self.raw, frame, subset)
        if weights is not None:
            weights = row_values(weights, frame, "weights")
            weights = read_column(weights[sample.in_subset], "weights")
        return complete_rows(self.factors.values(), sample, weights, self.values, missing)

    def _control_terms(self) -> tuple[Term, ...]:
        # The intercept is partialled out with the controls, unless the formula removes it.
        """Return the terms to partial out, with the intercept unless the formula removes it."""
        keep_intercept = all(eq.right is not None or () in eq.terms for eq in self.equations)
        if self.controls and not keep_intercept and any(() in eq.terms for eq in self.equations):
            raise FormulaError("With controls=, give every equation an intercept, or none.")
        if keep_intercept or self._absorbs_level:
            return self.controls
        return without_intercept(self.controls)

    @property
    def _absorbs_level(self) -> bool:
        return any(effect.has_level for effect in self.absorb)

    def specify(
        self, sample: Sample, unlearned: Mapping[str, Factor], n: int, link: Link | None = None
    ) -> Specification:
        """Learn the factors on ``sample`` and lay out the designs, for ``n`` rows at a time."""
        cautions = list(self.cautions)
        for name in self.clock.units:
            cautions += doubts(sample.columns.values[name], name)
        factors = {}
        contrasts = {}
        for code in self.factors:
            factors[code], value = learn(unlearned[code], sample, self.values)
            contrasts[code] = None if value.coding is None else value.coding.contrast
            cautions += factor_cautions(factors[code], value)
        cautions += lag_cautions([*factors.values()], self.clock, sample.columns, bool(self.absorb))

        controls = self._control_terms()
        regressors = [term for written in self.equations for term in written.terms]
        require_room([*controls, *regressors], factors, n)
        _require_numeric_slopes(self.absorb, factors)

        equations = []
        partials_out_intercept = self._absorbs_level or () in controls
        for written in self.equations:
            for code in written.offsets:
                require_numbers(factors[code])
            _require_one_number(factors[written.outcome])
            if written.right:
                _require_one_number(factors[written.right])
            design = _design(written.terms, factors, contrasts, partials_out_intercept)
            equations.append(
                Equation(written.label, written.outcome, design, written.right, written.offsets)
            )
            if constant := _constant_terms(written.terms, design, factors):
                cautions.append(
                    f"The regressor {listing(constant)} has one value in all the rows used, so it "
                    "has no coefficient and is left out. Check the data and the subset."
                )
        control_design = _design(controls, factors, contrasts, self._absorbs_level)
        specification = Specification(
            tuple(equations),
            factors,
            self.conditioning,
            self.parameters,
            control_design,
            self.absorb,
            self.formula,
            is_system=len(equations) > 1 or isinstance(self.formula, dict),
            clock=self.clock,
            constant_controls=_constant_terms(controls, control_design, factors),
        )

        cautions += contradictions(specification)
        cautions += power_cautions(self._degrees, factors, sample)
        if not self._absorbs_level:
            for sides in self._sides:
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
        family = family_of(link)
        if family and self.absorb and not self.parameters.start:
            outcome = learn(factors[self.equations[0].outcome], sample, {})[0]
            values = outcome.as_numbers(outcome.evaluate(sample.columns, sample.rows, {}))[:, 0]
            at_ends = [values == end for end in family.domain if math.isfinite(end)]
        sample = drop_uninformative(sample, self.absorb, factors, at_ends)
        return self.specify(sample, factors, len(sample), link), sample


def _joined(*sums: str | None) -> str | None:
    """Join the ``sums`` of terms that are given into one, or return None if none is."""
    return " + ".join(filter(None, sums)) or None


def _design(
    terms: tuple[Term, ...],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
    drop_intercept: bool,
) -> Design:
    """Return the design of ``terms``, less the intercept if that is partialled out elsewhere.

    The intercept is dropped after the coding, so that dummies still omit a reference level.
    """
    design = build_design(terms, factors, contrasts)
    if drop_intercept and () in terms:
        return replace(design, names=design.names[1:], blocks=design.blocks[1:])
    return design


def _constant_terms(
    terms: tuple[Term, ...], design: Design, factors: Mapping[str, Factor]
) -> tuple[str, ...]:
    """Name the ``terms`` that have no column in ``design`` because a factor has one level."""
    no_column = set(without_intercept(terms)) - set(design.column_terms)
    one_level = {code for code, factor in factors.items() if len(factor.levels or ()) == 1}
    return tuple(":".join(term) for term in terms if term in no_column and one_level & set(term))


def _require_numeric_slopes(effects: Iterable[Effect], factors: Mapping[str, Factor]) -> None:
    for effect in effects:
        for code in effect.slopes:
            if len(factors[code].levels or ()) > 2:
                raise FormulaError(
                    f"The slope {code!r} in absorb= holds labels. For an effect in each of their "
                    f"combinations write group:{code}."
                )


def _require_one_number(side: Factor) -> None:
    """Refuse a side of an equation that is not one number, or one dummy, in each row."""
    if side.levels is not None and len(side.levels) > 2:
        raise DataError(
            f"{side.code!r} has {len(side.levels):,} levels ({listing(side.levels, 4)}), but "
            "an outcome must be numeric or have two. Convert it to numbers or to one dummy."
        )
    if side.width > 1:
        raise FormulaError(f"{side.code!r} has several columns. Join outcomes with '+'.")
