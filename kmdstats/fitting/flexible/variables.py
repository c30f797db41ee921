"""The variables of which curves and products are taken, each with its code in a formula."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.data.columns import is_numeric
from kmdstats.errors import OptionError, suggestion
from kmdstats.fitting.dataset import Dataset
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.expressions.expression import column_code, parse
from kmdstats.formula.expressions.factors import Factor

#: A level gets a dummy to multiply if it has this share of the rows, so no label has over twelve.
LEAST_SHARE = 0.08
#: A label with rarer levels gets a slope for all its levels at once, if it has at most this many.
MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Variable:
    """The (m,) ``values`` of the expression ``code``, which comes from the control ``source``."""

    code: str
    label: str
    values: Array
    source: str

    @cached_property
    def z_scores(self) -> Array:
        return (self.values - self.values.mean()) / self.values.std()

    @cached_property
    def can_bend(self) -> bool:
        """Whether it has more than two values."""
        return bool(((self.values.min() < self.values) & (self.values < self.values.max())).any())


@dataclass(frozen=True, eq=False)
class Label:
    """The (m,) level ``codes`` of the expression ``subject``."""

    subject: str
    codes: Array

    @property
    def name(self) -> str:
        return _name(self.subject)


def z_scores_of(variables: Sequence[Variable]) -> Array:
    return side_by_side([variable.z_scores for variable in variables])


def operand(code: str) -> str:
    """``code`` in brackets, unless it can stand beside any operator without them."""
    is_whole = isinstance(parse(code).tree, ast.Name | ast.Call | ast.Attribute | ast.Subscript)
    return code if is_whole else f"({code})"


def _name(code: str) -> str:
    return parse(code).column or code


def _subject(factor: Factor) -> str:
    """A label's code, without the ``C(…)`` around it."""
    tree = parse(factor.code).tree
    if parse(factor.code).is_categorical and isinstance(tree, ast.Call) and tree.args:
        return ast.unparse(tree.args[0])
    return factor.code


def _dummies(factor: Factor, positions: Array, rows: Array) -> Iterator[Variable]:
    subject = _subject(factor)
    levels = factor.levels or ()
    shares = np.bincount(positions, minlength=len(levels)) / len(positions)
    # Of two levels, either dummy says all.
    for j in np.flatnonzero(shares >= LEAST_SHARE) if len(levels) > 2 else [len(levels) - 1]:
        level = levels[j]
        if type(level) in (bool, int, float, str):
            code = f"{operand(subject)} == {level!r}"
        else:
            code = f"{operand(subject)}.map(str) == {str(level)!r}"
        label = _name(subject) if level is True else f"({_name(subject)} = {level})"
        yield Variable(code, label, 1.0 * (positions[rows] == j), _name(subject))


def control_codes(dataset: Dataset) -> list[str]:
    """The factors of the user's controls; beside an endogenous regressor, also the exogenous."""
    specification = dataset.specification
    terms = [block.term for block in specification.controls.blocks]
    coverage = Coverage(specification)
    if specification.formula is not None and coverage.endogenous_parameters():
        for equation in specification.equations:
            terms += filter(coverage.covers, equation.design.column_terms)
    codes = (code for term in terms if term not in specification.added_controls for code in term)
    return [code for code in dict.fromkeys(codes) if not specification.factors[code].parameters]


def _factors(dataset: Dataset) -> list[Factor]:
    specification = dataset.specification
    codes = control_codes(dataset)
    codes += [code for effect in specification.absorb for code in effect.cells]
    return [specification.factors[code] for code in codes]


def labels_of(dataset: Dataset, rows: Array, chosen: Sequence[str] | None = None) -> list[Label]:
    """The labels among the controls and effects that have levels too rare for a dummy."""
    labels = {}
    for factor in _factors(dataset):
        if 2 < len(factor.levels or ()) <= MOST_LEVELS:
            codes = dataset.evaluation.values(factor.code)
            label = Label(_subject(factor), codes[rows])
            is_chosen = chosen is None or not {label.name, factor.code}.isdisjoint(chosen)
            if is_chosen and np.bincount(codes).min() < LEAST_SHARE * len(codes):
                labels[label.subject] = label
    return list(labels.values())


def _variables(dataset: Dataset, rows: Array) -> Iterator[Variable]:
    factors = _factors(dataset)
    plain = {factor.columns for factor in factors if factor.is_plain_number}
    for factor in factors:
        values = dataset.evaluation.values(factor.code)
        is_own_function = factor.reach == "row" and factor.columns in plain
        if factor.levels is not None:
            yield from _dummies(factor, values, rows)
        elif factor.width == 1 and (factor.is_plain_number or not is_own_function):
            yield Variable(factor.code, _name(factor.code), values[rows, 0], _name(factor.code))
        elif factor.reach == "row" and factor.is_simple:
            # A spline or a power of the user's stands for its columns.
            for name in factor.columns:
                column = dataset.sample.column(name)
                if is_numeric(column) and column.ndim == 1:
                    yield Variable(column_code(name), name, np.asarray(column, float)[rows], name)


def variables_of(
    dataset: Dataset, rows: Array, chosen: Sequence[str] | None = None
) -> list[Variable]:
    """Those that vary on ``rows``, among the controls and effects, or just the ``chosen`` ones."""
    variables = list({each.code: each for each in _variables(dataset, rows)}.values())
    if chosen is not None:
        factors = {factor.code: factor for factor in _factors(dataset)}
        aliases = {code: _name(_subject(factor)) for code, factor in factors.items()}
        for code, name in list(aliases.items()):
            if len(factors[code].columns) == 1:
                aliases.setdefault(factors[code].columns[0], name)
        aliases |= {each.source: each.source for each in variables}
        for name in chosen:
            if name not in aliases:
                raise OptionError(
                    f"{name!r} is not among the controls. {suggestion(name, aliases)}"
                )
        variables = [each for each in variables if each.source in map(aliases.get, chosen)]
    return [each for each in variables if np.ptp(each.values)]


def most_promising(variables: list[Variable], residuals: Array, count: int) -> list[Variable]:
    """The ``count`` variables whose cube, square or best product says most of the ``residuals``."""
    if len(variables) <= count:
        return variables
    z = z_scores_of(variables)
    squares = z * z
    products = np.sum([((z * column[:, None]).T @ z) ** 2 for column in residuals.T], axis=0)
    cubes = np.sum(((squares * z).T @ residuals) ** 2, axis=1) / np.sum(squares**3, axis=0)
    promise = np.maximum((products / (squares.T @ squares + 1e-300)).max(axis=1), cubes)
    return [variables[j] for j in np.sort(np.argsort(-promise)[:count])]
