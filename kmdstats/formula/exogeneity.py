"""Which regressors the conditioning variables determine, and so count as exogenous."""

from __future__ import annotations

import ast
from itertools import combinations

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats.formula.expressions.expression import names_outside, parse, summands
from kmdstats.formula.specification import Equation, Specification
from kmdstats.formula.terms import Term

#: Products of pairs grow with the square of the number of variables; twelve make 66 columns.
MAX_INTERACTED = 12
#: Singular values under this share of the largest come from collinear powers and dummies.
BASIS_RANK = 1e-12
#: A column is spanned if this share of its variation is left. Single precision leaves 1e-7.
SPANNED = 1e-6
#: A column is constant if it varies by this share of its size, the rounding of single precision.
CONSTANT = 1e-7


class Coverage:
    """Decides from the formula alone which terms are exogenous.

    A term is covered by the conditioning set if it stands right of the bar, or if each column
    that it uses stands there untransformed. So ``z`` covers ``log(z)``, but not ``lag(z)``.
    """

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.terms = {frozenset(term) for term in specification.conditioning}
        alone = [term[0] for term in specification.conditioning if len(term) == 1]
        self.columns = {parse(code).column for code in alone}
        codes = {ast.unparse(parse(code).tree) for code in alone}
        self.codes = codes | {code[2:-1] for code in codes if code.startswith("I(")}

    def covers(self, term: Term) -> bool:
        """Whether ``term`` is a function of the conditioning variables."""
        return frozenset(term) in self.terms or all(self._covers_factor(code) for code in term)

    def _covers_factor(self, code: str) -> bool:
        if frozenset([code]) in self.terms:
            return True
        factor = self.specification.factors[code]
        return self.columns.issuperset(factor.columns) and factor.reach != "neighbours"

    def _uncovered_summands(self) -> list[tuple[list[str], tuple[str, ...], bool]]:
        """Describe each additive piece of the outcomes and the arithmetic right sides.

        A piece gives its uncovered columns, all names in it, and whether it acts as a regressor.
        It does so on the right side, and on the left of "=" if it holds a parameter.
        """
        specification = self.specification
        pieces = []
        for equation in specification.equations:
            for code in filter(None, (equation.outcome, equation.right)):
                factor = specification.factors[code]
                for piece in summands(code):
                    columns = [
                        name
                        for name, is_moved in names_outside(piece.tree, self.codes)
                        if name in factor.columns and (is_moved or name not in self.columns)
                    ]
                    has_parameter = bool(set(factor.parameters) & set(piece.values))
                    is_regressor = bool(equation.right) and (
                        code == equation.right or has_parameter
                    )
                    pieces.append((columns, piece.values, is_regressor))
        return pieces

    def endogenous_parameters(self) -> set[str]:
        """The parameters whose derivative is not a function of the conditioning variables."""
        specification = self.specification
        endogenous = {
            name for columns, names, _ in self._uncovered_summands() if columns for name in names
        }
        endogenous &= set(specification.parameters.start)
        for equation in specification.equations:
            for name, term in zip(equation.design.names, equation.design.column_terms):
                if not self.covers(term):
                    endogenous.add(specification.full_name(equation, name))
                    endogenous.update(
                        p for code in term for p in specification.factors[code].parameters
                    )
        return endogenous

    def covariates(self) -> list[str]:
        """The columns that stand alone right of the bar, and in every equation too."""
        specification = self.specification

        def columns(equation: Equation) -> set[str]:
            codes = filter(None, [equation.outcome, equation.right, *equation.design.codes])
            same_row = (c for c in codes if specification.factors[c].reach != "neighbours")
            return set(specification.columns_of(same_row))

        return sorted(set.intersection(*map(columns, specification.equations)) & self.columns)

    def transformed_covariates(self) -> set[str]:
        """Return the columns right of the bar that enter the model on their own, in any form.

        Such a column is the only input of a control, or of a regressor in every equation.
        """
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
            dict.fromkeys(
                name for columns, _, is_regressor in pieces if is_regressor for name in columns
            )
        )


def columns_with_error(specification: Specification) -> set[str]:
    """The columns that hold the current error: the outcomes and the endogenous regressors."""
    coverage = Coverage(specification)
    codes = [equation.outcome for equation in specification.equations if equation.outcome]
    for equation in specification.equations:
        terms = (term for term in equation.design.column_terms if not coverage.covers(term))
        codes += [code for term in terms for code in term]
    return set(specification.columns_of(codes)) - set(specification.clock.names) - coverage.columns


def functions_of(columns: Array, values: Array, categorical: Array) -> Array:
    """Mark which (n, k) ``columns`` are polynomials of low degree in the (n, d) ``values``.

    This serves arrays and residual functions, where no formula says what is exogenous.
    ``categorical`` marks the conditioning values that are level codes. The result is (k,).
    """
    n = len(values)
    numbers = values[:, ~categorical] - values[:, ~categorical].mean(axis=0)
    dummies = [codes[:, None] == np.unique(codes) for codes in values[:, categorical].T]
    pairs = []
    if numbers.shape[1] <= MAX_INTERACTED:
        pairs = [a * b for a, b in combinations(numbers.T, 2)]
    dictionary = [np.ones(n), numbers]
    for extra in ([numbers**2], dummies, [numbers**3], pairs):
        # With more than n / 2 columns, the basis would come near to fitting anything.
        if sum(np.size(part) for part in dictionary + extra) <= n**2 / 2:
            dictionary += extra
    basis = side_by_side(dictionary)
    basis /= nonzero_or_one(column_norms(basis))
    if basis.shape[1] >= n - 1:
        # Even the linear basis fits anything, so only copies and constants count.
        return np.array(
            [(values == c[:, None]).all(axis=0).any() or not np.ptp(c) for c in columns.T]
        )
    centred = columns - columns.mean(axis=0)
    residuals = centred - basis @ np.linalg.lstsq(basis, centred, rcond=BASIS_RANK)[0]
    spread = column_norms(centred)
    is_spanned = column_norms(residuals) <= SPANNED * spread
    is_constant = spread <= CONSTANT * column_norms(columns)
    return is_spanned | is_constant
