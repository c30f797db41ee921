"""Formulas that are valid here, but with which another package would fit another model."""

from __future__ import annotations

import ast
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kmdstats.data.sample import Sample
from kmdstats.errors import FormulaError, listing
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.expressions.expression import name_of, parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.split import Sides, split_formula
from kmdstats.formula.terms import parse_terms

#: What a power adds to the lower ones is about (range / size) ** degree of its size. Under this
#: share, fewer than seven of double precision's sixteen digits are left of it.
LEAST_VARIATION = 1e-9


def _has_dummies(text: str, factors: Mapping[str, Factor]) -> bool:
    """Whether the terms hold dummies, which without an intercept would make up a constant."""
    return any(
        term and all(factors[code].levels and factors[code].references is None for code in term)
        for term in parse_terms(text)
    )


def intercept_cautions(
    sides: Sides, uncentred: list[str], factors: Mapping[str, Factor]
) -> Iterator[str]:
    """Where a model without absorbed levels differs from linearmodels' or R's in its constant."""
    if sides.arithmetic:
        return
    terms = sides.right
    if sides.wants_controls and sides.declared:
        terms = f"{terms} + {sides.declared[0]}"
    if _has_dummies(terms, factors):
        return
    if () not in parse_terms(terms) and uncentred:
        yield (
            f"{listing(dict.fromkeys(uncentred))} stands for plain powers here. R and linearmodels "
            "centre them, which without an intercept is another model. For theirs write "
            "center(x) + center(x**2); for this one add raw=True."
        )
    if () in parse_terms(terms) and sides.omits_constant:
        yield (
            "This formula has an intercept here, but none in linearmodels, which needs '1 +'. "
            "Write '1 +' after the '~' to keep the intercept, or '0 +' for linearmodels' model."
        )


def power_cautions(
    degrees: Mapping[str, int], factors: Mapping[str, Factor], sample: Sample
) -> Iterator[str]:
    """Plain powers of a variable far from zero, such as the year, lose what R's ``poly`` keeps."""
    for code, degree in degrees.items():
        factor = factors.get(code) or factors.get(f"center({code})")
        if factor is None or factor.levels or factor.parameters:
            continue
        # A centred factor has the same range, and its mean in its state.
        values = factor.evaluate(sample.columns, sample.rows, {})
        if factor.code != code:
            values = values + factor.states[-1].mean
        if 0 < np.ptp(values) < np.abs(values).max() * LEAST_VARIATION ** (1 / degree):
            yield (
                f"The powers of {code!r} up to {degree} are nearly collinear, since it lies far "
                f"from zero, so some may be lost to rounding. Write poly(center({code}), {degree})."
            )


def refuse_varying_slopes(codes: Iterable[str], columns: Container[Any]) -> None:
    """fixest's ``firm[t]`` gives each firm a slope in t. Here it would look rows up by label."""
    for code in codes:
        tree = parse(code).tree
        if not isinstance(tree, ast.Subscript):
            continue
        inner = tree.slice.elts if isinstance(tree.slice, ast.List | ast.Tuple) else [tree.slice]
        if all(name_of(part) in columns for part in (tree.value, *inner)):
            raise FormulaError(
                f"{code!r} is a varying slope as fixest writes it, and belongs among the effects: "
                f"pass absorb={code!r}. To look values up by row label, write .loc[…]."
            )


def ignored_effects(evaluation: Evaluation) -> list[str]:
    """A warning if least squares is about to ignore what fixest would take for fixed effects.

    That is so where all that stands right of the bar are labels or whole numbers. A dummy is
    far more often an instrument, and whoever writes controls= or absorb= has not pasted.
    """
    specification = evaluation.specification
    if not isinstance(specification.formula, str) or specification.absorb:
        return []
    sides = split_formula(specification.formula)
    is_pasted = sides.conditioning and not (sides.declared or sides.arithmetic)
    regressors = {term for eq in specification.equations for term in eq.design.column_terms}
    if not is_pasted or specification.controls.codes or regressors >= {*specification.conditioning}:
        return []
    has_groups = False
    for code in (code for term in specification.conditioning for code in term):
        values = evaluation.values(code)
        if (values % 1).any() or (code,) in regressors:
            return []
        levels = specification.factors[code].levels or ()
        is_named = any(isinstance(level, str) for level in levels)
        has_groups |= is_named or code in specification.clock.names or len(np.unique(values)) > 2
    if not has_groups:
        return []
    return [
        f"estimator='ols' ignores {sides.conditioning!r}, which right of the bar are instruments "
        f"and not fixed effects as in fixest. For those pass absorb={sides.conditioning!r}. "
        "For plain least squares drop the bar, or use compare()."
    ]
