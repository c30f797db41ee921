"""A specification evaluated on rows: its residual model, controls and conditioning values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.data.sample import Columns
from kmdstats.errors import DataError, OptionError
from kmdstats.formula.absorbed import Effect, cell_keys
from kmdstats.formula.design import Design, plain_dummies, row_products
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.specification import Equation, Specification
from kmdstats.formula.terms import Term
from kmdstats.residuals.model import LinearParts, ResidualModel


class Evaluation:
    """Evaluates a specification on some ``rows`` of ``columns``, or for None on all.

    It keeps all that does not depend on θ. Factors whose values are ``given`` are not run.
    """

    def __init__(
        self,
        specification: Specification,
        columns: Columns,
        rows: Array | None = None,
        given: Mapping[str, Array] | None = None,
    ) -> None:
        self.specification, self.columns, self.rows = specification, columns, rows
        self.n = len(columns if rows is None else rows)
        self._values = dict(given or {})
        self._inputs: dict[str, Columns] = {}
        self._matrices: dict[int, Array] = {}

    @classmethod
    def of_values(cls, specification: Specification, given: Mapping[str, Array]) -> Evaluation:
        """For rows whose factors have all been evaluated."""
        n = len(next(iter(given.values())))
        return cls(specification, Columns({}, pd.RangeIndex(n)), given=given)

    def values(self, code: str) -> Array:
        """The values of a factor with no parameter."""
        if code not in self._values:
            factor = self.specification.factors[code]
            found = factor.evaluate(self.columns, self.rows, {})
            if factor.levels is None:
                factor.require_finite(found)
            self._values[code] = found
        return self._values[code]

    def _moving(self, factor: Factor, theta: Mapping[str, float]) -> Array:
        if factor.sees_dropped_rows:
            return factor.evaluate(self.columns, self.rows, theta)
        if factor.code not in self._inputs:
            self._inputs[factor.code] = self.columns.take(self.rows, factor.columns)
        return factor.evaluate(self._inputs[factor.code], None, theta)

    def at(self, theta: Mapping[str, float]) -> Callable[[str], Array]:
        """The values of any factor at ``theta``."""
        factors, found = self.specification.factors, dict[str, Array]()

        def values(code: str) -> Array:
            if not factors[code].parameters:
                return self.values(code)
            if code not in found:
                found[code] = self._moving(factors[code], theta)
            return found[code]

        return values

    def _side(self, code: str | None, values: Callable[[str], Array]) -> Array:
        if code is None:
            return np.zeros(self.n)
        return self.specification.factors[code].as_numbers(values(code))[:, 0]

    def outcomes(self, theta: Mapping[str, float]) -> Array:
        """(n, q) left sides."""
        values = self.at(theta)
        return side_by_side([self._side(eq.outcome, values) for eq in self.specification.equations])

    def offset(self, equation: Equation) -> Array:
        """(n,) sum of an equation's offsets."""
        return sum((self.values(code)[:, 0] for code in equation.offsets), np.zeros(self.n))

    def matrices(self, values: Callable[[str], Array]) -> list[Array]:
        """Each equation's regressors; equal designs share one array."""
        factors, built = self.specification.factors, dict[Any, Array]()
        for position, equation in enumerate(self.specification.equations):
            design = equation.design
            if position in self._matrices:
                built[design.names] = self._matrices[position]
            elif design.names not in built:
                built[design.names] = design.matrix(values, self.n)
            if position not in self._matrices and not any(
                factors[c].parameters for c in design.codes
            ):
                self._matrices[position] = built[design.names]
        return [built[equation.design.names] for equation in self.specification.equations]

    def terms(self, theta: Mapping[str, float]) -> LinearParts:
        """Outcomes, less any offsets and arithmetic right side, and regressors."""
        values = self.at(theta)

        def outcome(equation: Equation) -> Array:
            left = self._side(equation.outcome, values)
            if equation.offsets:
                left = left - self.offset(equation)
            return left if equation.right is None else left - self._side(equation.right, values)

        return LinearParts(
            [outcome(eq) for eq in self.specification.equations], self.matrices(values)
        )

    def right_sides(self, params: Mapping[str, float]) -> Array:
        """(n, q) right sides with the controls and offsets, for all ``params`` by name."""
        specification, values = self.specification, self.at(params)

        def linear(equation: Equation, design: Design, matrix: Array) -> Array:
            return matrix @ np.array(
                [params[specification.full_name(equation, n)] for n in design.names]
            )

        controls = self.controls()
        return side_by_side(
            [
                self._side(eq.right, values)
                + self.offset(eq)
                + linear(eq, eq.design, X)
                + linear(eq, specification.controls, controls)
                for eq, X in zip(specification.equations, self.matrices(values))
            ]
        )

    def controls(self) -> Array:
        """(n, c) control columns."""
        return self.specification.controls.matrix(self.values, self.n)

    def cells(self) -> list[Array]:
        """Each row's cell key in each absorbed effect."""
        specification = self.specification
        return [
            cell_keys(each, specification.factors, self.values) for each in specification.absorb
        ]

    def varying(self) -> list[Array | None]:
        """For each effect with slopes, the (n, s) columns whose coefficients vary by cell."""
        found: list[Array | None] = []
        for effect in self.specification.absorb:
            factors = (self.specification.factors[code] for code in effect.slopes)
            slopes = [factor.as_numbers(self.values(factor.code)) for factor in factors]
            level = [np.ones(self.n)] * effect.has_level
            found.append(side_by_side(level + slopes) if slopes else None)
        return found

    def stacked(self) -> Array:
        """[controls, regressors, outcomes] at the start values; `unstack` splits such columns."""
        terms, equations = (
            self.terms(self.specification.parameters.start),
            self.specification.equations,
        )
        designs = {eq.design.names: X for eq, X in zip(equations, terms.regressors)}
        controls = self.specification.controls.parts(self.values, self.n)
        return side_by_side([*controls, *designs.values(), *terms.outcomes])

    def conditioning(self) -> Array:
        """(n, d) conditioning values, as laid out by `conditioning_layout`."""
        factors, parts = self.specification.factors, []
        for term, categorical in _coordinates(self.specification):
            numbers = (factors[code].as_numbers(self.values(code)) for code in term)
            parts.append(self.values(term[0]) if categorical else row_products(list(numbers)))
        return side_by_side(parts or [np.ones(self.n)]).astype(float, copy=False)

    def linear_conditioning(self) -> list[tuple[Array | None, Array | None]]:
        """Each conditioning term as its cell keys and its numeric columns, where it has either."""
        factors, found = self.specification.factors, list[tuple[Array | None, Array | None]]()
        for term in self.specification.conditioning:
            is_dummy = len(term) == 1 and len(factors[term[0]].levels or ()) <= 2
            dummies = plain_dummies(term, factors)
            others = [code for code in term if code not in dummies]
            labels = tuple(code for code in others if factors[code].levels and not is_dummy)
            numbers = [factors[c].as_numbers(self.values(c)) for c in others if c not in labels]
            numbers += [factors[code].dummies[1][self.values(code)] for code in dummies]
            keys = cell_keys(Effect(labels), factors, self.values) if labels else None
            found.append((keys, row_products(numbers) if numbers else None))
        return found

    def residual_model(self, kept: Array) -> ResidualModel:
        """The model of the free parameters; ``kept`` marks a function's rows to use."""
        specification, parameters = self.specification, self.specification.parameters
        names = list(parameters.start)
        subsets: list[tuple[Array, Evaluation]] = []
        rowwise = all(factor.reach == "row" for factor in specification.factors.values())

        def terms(theta: Array, rows: Array | None) -> LinearParts:
            if specification.function is not None:
                found = call(specification.function, theta, "func", 2)
                whole = LinearParts(list(found.T), [np.empty((self.n, 0))] * found.shape[1])
            elif rows is None or not rowwise:
                whole = self.terms(dict(zip(names, theta)))
            else:
                if not subsets or subsets[0][0] is not rows:
                    own = rows if self.rows is None else self.rows[rows]
                    subsets[:] = [(rows, Evaluation(specification, self.columns, own))]
                return subsets[0][1].terms(dict(zip(names, theta)))
            if rows is None:
                return whole
            return LinearParts(
                [y[rows] for y in whole.outcomes], [X[rows] for X in whole.regressors]
            )

        index, shape = pd.Index(names), (len(kept), len(specification.equations), len(names))

        def call(function: Callable[..., Any], theta: Array, name: str, axes: int) -> Array:
            try:
                found = function(pd.Series(theta, index=index, copy=True))
            except (OverflowError, ZeroDivisionError, FloatingPointError):
                return np.full((self.n, *shape[1:axes]), np.nan)
            found = returned_numbers(found, name)
            if found.squeeze().shape != tuple(size for size in shape[:axes] if size != 1):
                raise OptionError(f"{name} must return shape {shape[:axes]}, not {found.shape}.")
            found = found.reshape(shape[:axes])
            return found if self.n == len(kept) else found[kept]

        jac = specification.jac
        bounds = np.array([parameters.bounds.get(name, (-np.inf, np.inf)) for name in names])
        model = ResidualModel(
            terms,
            tuple(specification.model_names),
            tuple(len(equation.design.names) for equation in specification.equations),
            np.array(list(parameters.start.values())),
            bounds.reshape(-1, 2)[:, 0],
            bounds.reshape(-1, 2)[:, 1],
            jacobian=None if jac is None else lambda theta: call(jac, theta, "jac", 3),
        )
        return model.fix(parameters.fixed)


def unstack(specification: Specification, columns: Array) -> tuple[Array, LinearParts]:
    """The controls and the terms in columns laid out as by `Evaluation.stacked`."""
    equations = specification.equations
    designs = list(dict.fromkeys(equation.design.names for equation in equations))
    widths = [len(specification.controls.names), *map(len, designs)]
    controls, *matrices, outcomes = np.split(columns, np.cumsum(widths), axis=1)
    regressors = [matrices[designs.index(equation.design.names)] for equation in equations]
    return controls, LinearParts(list(outcomes.T), regressors)


def returned_numbers(found: Any, name: str) -> Array:
    """What the user's function ``name`` returned, as a new array."""
    try:
        return np.array(found, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(
            f"{name} must return a rectangular array of numbers, with a row for each observation. "
            "Join full-length columns with np.column_stack."
        ) from None


def _coordinates(specification: Specification) -> list[tuple[Term, bool]]:
    """Each conditioning term as a product of numbers, with its categorical factors apart."""
    found: dict[frozenset[str], tuple[Term, bool]] = {}
    for term in specification.conditioning:
        levels = {code: len(specification.factors[code].levels or ()) for code in term}
        soft = [code for code in term if levels[code] > 2 or parse(code).is_categorical]
        if numbers := tuple(code for code in term if code not in soft):
            found.setdefault(frozenset(numbers), (numbers, False))
        for code in soft:
            found.setdefault(frozenset([code]), ((code,), True))
    return list(found.values())


def conditioning_layout(specification: Specification) -> tuple[list[str], Array]:
    """The names of the conditioning columns, and which hold level codes."""
    names, flags = [], []
    for term, categorical in _coordinates(specification):
        width = int(np.prod([specification.factors[code].width for code in term]))
        label = ":".join(code if categorical else parse(code).column or code for code in term)
        names += [label] if width == 1 else [f"{label}[{j}]" for j in range(width)]
        flags += [categorical] * width
    return names or ["Intercept"], np.array(flags or [False])


def require_rows(n: int, n_parameters: int) -> None:
    """Refuse a sample that is no larger than one equation's number of parameters."""
    if n <= n_parameters:
        raise DataError(
            f"{n:,} usable rows are too few for {n_parameters:,} parameters. Use more data or a "
            "smaller model."
        )
