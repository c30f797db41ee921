"""The kinds of term that can be added, and the candidates that stand for them in a search."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, combinations_with_replacement, product
from math import comb
from typing import NamedTuple

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.fitting.flexible.variables import Label, Variable, operand
from kmdstats.formula.expressions.splines import KNOTS, bend_columns, knots_of

HIGHEST_DEGREE = 3
POWERS = {1: "", 2: "²", 3: "³"}
#: The knots of the spline that replaces one with `KNOTS`, if that leaves something.
FINE_KNOTS = 15
#: A step is first sought at this many quantiles.
STEPS = 9
#: A variable has slopes within levels only if this share of its variance lies within them.
WITHIN_SHARE = 1e-6


class Term(ABC):
    """Some columns to add to the controls."""

    @abstractmethod
    def columns(self) -> Array:
        """Their (m, k) values."""

    @abstractmethod
    def written(self) -> dict[str, str]:
        """Their code in a formula, with a description."""

    @property
    def smaller(self) -> Term | None:
        """What to take if there is no room for this."""
        return None


class Candidate(NamedTuple):
    """If the (m,) ``probe`` predicts a target, the whole ``term`` is added."""

    probe: Array
    term: Term


@dataclass(frozen=True)
class Product(Term):
    """A product of centred variables, so that it does not depend on their origins."""

    factors: tuple[Variable, ...]

    @property
    def is_new(self) -> bool:
        """False if two dummies lack some pair of values, which makes their product linear."""
        dummies = [factor.z_scores > 0 for factor in self.factors if not factor.can_bend]
        are_crossed = (
            np.bincount(2 * a + b, minlength=4).all() for a, b in combinations(dummies, 2)
        )
        return len(self.factors) <= HIGHEST_DEGREE and all(are_crossed)

    def columns(self) -> Array:
        return reduce(np.multiply, (factor.z_scores for factor in self.factors))[:, None]

    def written(self) -> dict[str, str]:
        powers = Counter(self.factors).items()
        code = " * ".join(f"center({v.code})" + f" ** {k}" * (k > 1) for v, k in powers)
        label = " × ".join(v.label + POWERS[k] for v, k in powers)
        return {code if len(self.factors) == 1 else f"I({code})": label}


@dataclass(frozen=True)
class Spline(Term):
    """The bends of a quadratic spline in ``variable``, perhaps ``times`` another variable."""

    variable: Variable
    knots: int = KNOTS
    times: Variable | None = None

    def columns(self) -> Array:
        z = self.variable.z_scores
        bends = bend_columns(z, knots_of(z, self.knots), 1.0)
        return bends if self.times is None else bends * self.times.z_scores[:, None]

    def written(self) -> dict[str, str]:
        code = f"bends({self.variable.code}" + f", {self.knots}" * (self.knots != KNOTS) + ")"
        label = f"spline in {self.variable.label}"
        if self.times is None:
            return {code: label}
        return {f"{code}:center({self.times.code})": f"({label}) × {self.times.label}"}

    @property
    def smaller(self) -> Term | None:
        if self.knots > 1:
            return Spline(self.variable, self.knots // 2, self.times)
        return Product((self.variable, self.variable, *filter(None, [self.times])))


@dataclass(frozen=True)
class Step(Term):
    """A dummy for ``variable`` above ``cut``, a short number between two of its values."""

    variable: Variable
    cut: float

    @classmethod
    def above(cls, variable: Variable, value: float) -> Step:
        """The step between ``value``, which is not the largest, and the next one."""
        low = variable.values[variable.values <= value].max()
        high = variable.values[variable.values > value].min()
        middle = float(low + high) / 2
        roundings = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
        return cls(variable, next(r for r in roundings if abs(r - middle) <= (high - low) / 4))

    @property
    def dummy(self) -> Variable:
        variable = self.variable
        code = f"{operand(variable.code)} > {self.cut!r}"
        label = f"({variable.label} > {self.cut:g})"
        return Variable(code, label, 1.0 * (variable.values > self.cut), code)

    def columns(self) -> Array:
        return self.dummy.values[:, None]

    def written(self) -> dict[str, str]:
        return {f"center({self.dummy.code})": f"step in {self.variable.label} at {self.cut:g}"}


@dataclass(frozen=True)
class Slopes(Term):
    """A slope in ``variable`` for each level of ``label``."""

    label: Label
    variable: Variable

    def columns(self) -> Array:
        codes = self.label.codes
        return (codes[:, None] == np.unique(codes)) * self.variable.z_scores[:, None]

    def written(self) -> dict[str, str]:
        code = f"C({self.label.subject}):center({self.variable.code})"
        return {code: f"slope in {self.variable.label} for each {self.label.name}"}


def slope_candidates(
    labels: list[Label], variables: list[Variable], targets: Array
) -> Iterator[Candidate]:
    """For each of the (m, t) partialled ``targets``, the probe is its fit by the levels' slopes.

    Each row's slope comes from the other rows of its level, so that one column tests them all.
    """
    for label, variable in product(labels, variables):
        codes = label.codes
        sizes = np.maximum(np.bincount(codes), 1)
        z = variable.z_scores - (np.bincount(codes, variable.z_scores) / sizes)[codes]
        if variable.source != label.name and z @ z > WITHIN_SHARE * len(z):
            # One more row of average spread steadies the slope of a small level.
            squares = np.bincount(codes, z**2)[codes] - z**2 + np.mean(z**2)
            for target in targets.T:
                products = np.bincount(codes, z * target)[codes] - z * target
                yield Candidate(z * products / squares, Slopes(label, variable))


def bend_candidates(variable: Variable, knots: int = KNOTS) -> Iterator[Candidate]:
    """The square and each bend, any of which brings in the whole spline.

    The bends that just miss a threshold would otherwise leave a bias.
    """
    if variable.can_bend:
        spline = Spline(variable, knots)
        for probe in (variable.z_scores**2, *spline.columns().T):
            yield Candidate(probe, spline)


def step_candidates(variable: Variable) -> Iterator[Candidate]:
    values = variable.values
    if variable.can_bend:
        levels = np.arange(1, STEPS + 1) / (STEPS + 1)
        for cut in np.unique(np.quantile(values, levels, method="lower")):
            if cut < values.max():
                yield Candidate(1.0 * (values > cut), Step(variable, float(cut)))


def product_candidates(variables: list[Variable], most_triples: int) -> Iterator[Candidate]:
    """Products of two different variables, and of three if there are at most ``most_triples``."""
    degrees = (2, 3) if comb(len(variables) + 2, 3) <= most_triples else (2,)
    for degree in degrees:
        for factors in combinations_with_replacement(variables, degree):
            if len(set(factors)) > 1 and (term := Product(factors)).is_new:
                yield Candidate(term.columns()[:, 0], term)


def successors(term: Term, fitted: Array, variables: list[Variable]) -> Iterator[Candidate]:
    """What becomes worth trying once ``term`` is in, with the (m,) curve ``fitted`` to a target.

    That is its product with each variable, and for a spline more knots.
    """
    if isinstance(term, Spline) and term.times is None:
        if term.knots == KNOTS:
            yield from bend_candidates(term.variable, FINE_KNOTS)
        for other in variables:
            if other is not term.variable:
                spline = Spline(term.variable, min(term.knots, KNOTS), other)
                yield Candidate(fitted * other.z_scores, spline)
    elif isinstance(term, Product | Step):
        factors = term.factors if isinstance(term, Product) else (term.dummy,)
        for other in variables:
            if (longer := Product((*factors, other))).is_new:
                yield Candidate(longer.columns()[:, 0], longer)
