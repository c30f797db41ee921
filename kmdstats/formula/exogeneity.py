"""Which regressors the conditioning variables determine, and so count as exogenous."""

from __future__ import annotations

import ast
from itertools import combinations

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats.formula.expressions.expression import names_outside, parse, summands
from kmdstats.formula.specification import Equation, Specification
from kmdstats.formula.terms import Term


class Coverage:
    """The formula rule: a term stands right of the bar, or its columns do, untransformed."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.terms = {frozenset(term) for term in specification.conditioning}
        alone = [term[0] for term in specification.conditioning if len(term) == 1]
        self.columns = {parse(code).column for code in alone}
        codes = {ast.unparse(parse(code).tree) for code in alone}
        self.codes = codes | {code[2:-1] for code in codes if code.startswith("I(")}

    def covers(self, term: Term) -> bool:
        factors = self.specification.factors
        return frozenset(term) in self.terms or all(
            frozenset([code]) in self.terms
            or (
                self.columns.issuperset(factors[code].columns)
                and factors[code].reach != "neighbours"
            )
            for code in term
        )

    def _uncovered_summands(self) -> list[tuple[list[str], tuple[str, ...], bool]]:
        """(uncovered columns, all names, acts as a regressor) for each additive piece of a side."""
        specification, found = self.specification, []
        for equation in specification.equations:
            for code in filter(None, (equation.outcome, equation.right)):
                factor = specification.factors[code]
                for piece in summands(code):
                    columns = [
                        name
                        for name, is_moved in names_outside(piece.tree, self.codes)
                        if name in factor.columns and (is_moved or name not in self.columns)
                    ]
                    moves = equation.right and set(factor.parameters) & set(piece.values)
                    found.append((columns, piece.values, code == equation.right or bool(moves)))
        return found

    def endogenous_parameters(self) -> set[str]:
        """The parameters whose derivative is not a function of the conditioning variables."""
        specification = self.specification
        found = {
            name for columns, names, _ in self._uncovered_summands() if columns for name in names
        }
        found &= set(specification.parameters.start)
        for equation in specification.equations:
            for name, term in zip(equation.design.names, equation.design.column_terms):
                if not self.covers(term):
                    found.add(specification.full_name(equation, name))
                    found.update(p for code in term for p in specification.factors[code].parameters)
        return found

    def covariates(self) -> list[str]:
        """The columns that stand alone right of the bar, and in every equation too."""
        specification = self.specification

        def columns(equation: Equation) -> set[str]:
            codes = filter(None, [equation.outcome, equation.right, *equation.design.codes])
            own = (c for c in codes if specification.factors[c].reach != "neighbours")
            return set(specification.columns_of(own))

        return sorted(set.intersection(*map(columns, specification.equations)) & self.columns)

    def transformed_covariates(self) -> set[str]:
        """The columns right of the bar of which a control, or a regressor in every equation,
        is a function."""
        specification = self.specification

        def sources(terms: list[Term]) -> set[str]:
            alone = (specification.factors[term[0]] for term in terms if len(term) == 1)
            return {f.columns[0] for f in alone if len(f.columns) == 1 and f.reach == "row"}

        shared = set.intersection(
            *(sources(eq.design.column_terms) for eq in specification.equations)
        )
        return (shared | sources(specification.controls.column_terms)) & self.columns

    def endogenous_columns(self) -> list[str]:
        """The uncovered data columns of arithmetic equations, other than plain outcomes."""
        pieces = self._uncovered_summands()
        return list(
            dict.fromkeys(name for columns, _, counts in pieces if counts for name in columns)
        )


def functions_of(columns: Array, values: Array, categorical: Array) -> Array:
    """Which ``columns`` are polynomials of low degree in the conditioning ``values``.

    For arrays and residual functions, where no formula says what is exogenous.
    """
    numbers = values[:, ~categorical] - values[:, ~categorical].mean(axis=0)
    dummies = [v[:, None] == np.unique(v) for v in values[:, categorical].T]
    pairs = [a * b for a, b in combinations(numbers.T, 2)] if numbers.shape[1] <= 12 else []
    dictionary = [np.ones(len(values)), numbers]
    for extra in ([numbers**2], dummies, [numbers**3], pairs):
        if sum(np.size(part) for part in dictionary + extra) <= len(values) ** 2 / 2:
            dictionary += extra
    basis = side_by_side(dictionary)
    basis /= nonzero_or_one(column_norms(basis))
    if basis.shape[1] >= len(values) - 1:
        return np.array(
            [(values == c[:, None]).all(axis=0).any() or not np.ptp(c) for c in columns.T]
        )
    centred = columns - columns.mean(axis=0)
    left = centred - basis @ np.linalg.lstsq(basis, centred, rcond=1e-12)[0]
    spread = column_norms(centred)
    return (column_norms(left) <= 1e-6 * spread) | (spread <= 1e-7 * column_norms(columns))
