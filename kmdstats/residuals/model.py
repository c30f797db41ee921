"""Every model in one form: ρₑ(β, θ) = yₑ(θ) − Xₑ(θ)βₑ for each equation e.

A linear model has no θ. An arithmetic equation or a user's function has no β.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.errors import OptionError
from kmdstats.residuals.derivatives import Derivative, derivative

#: A user's Jacobian may differ from the numerical one by this share, or by this multiple of the
#: numerical one's own error. A mistake in a formula is far larger than either.
JACOBIAN_TOLERANCE = 1e-5
JACOBIAN_ERROR_MULTIPLE = 10
#: A gap under this share of the residuals' length is rounding in the differences.
JACOBIAN_ROUNDING = 1e-8
#: Linear residuals depart from a straight line by rounding alone, which stays under this share.
LINEARITY_TOLERANCE = 1e-10
#: The step back over the step forward. With equal steps, any odd function would pass as linear.
BACKWARD_STEP = 0.7


@dataclass(frozen=True)
class LinearParts:
    """Each equation's (n,) outcome and (n, kₑ) regressors at one θ.

    Regressors that are the same object in two equations, or at two values of θ,
    are factorised only once.
    """

    outcomes: list[Array]
    regressors: list[Array]

    def residuals(self, coefficients: list[Array]) -> Array:
        """(n, q) residuals."""
        pieces = zip(self.outcomes, self.regressors, coefficients)
        return side_by_side([y - X @ beta if len(beta) else y for y, X, beta in pieces])


@dataclass(frozen=True)
class ResidualModel:
    """A residual function and its parameters: all βₑ in turn, then θ.

    ``terms(theta, rows)`` evaluates the given rows, or all of them for None.
    ``jacobian(theta)``, if given, is the user's (n, q, len θ) derivative.
    """

    terms: Callable[[Array, Array | None], LinearParts]
    names: tuple[str, ...]
    sizes: tuple[int, ...]
    start: Array
    lower: Array
    upper: Array
    jacobian: Callable[[Array], Array] | None = None

    @classmethod
    def linear(cls, outcome: Array, regressors: Array, names: Sequence[str]) -> ResidualModel:
        """ρ = ``outcome`` − ``regressors`` β, on all rows."""
        parts = LinearParts([outcome], [regressors])
        none = np.empty(0)
        return cls(lambda *_: parts, tuple(names), (len(names),), none, none, none)

    @property
    def n_coefficients(self) -> int:
        return sum(self.sizes)

    @property
    def theta_names(self) -> tuple[str, ...]:
        return self.names[self.n_coefficients :]

    def split(self, params: Array) -> tuple[list[Array], Array]:
        """Each equation's part of ``params``, and θ's."""
        ends = [0, *accumulate(self.sizes)]
        return [params[first:last] for first, last in pairwise(ends)], params[ends[-1] :]

    def residuals(self, params: Array, rows: Array | None = None) -> Array:
        """(n, q) residuals."""
        coefficients, theta = self.split(params)
        return self.terms(theta, rows).residuals(coefficients)

    def derivatives(self, params: Array, rows: Array | None = None) -> list[Derivative]:
        """∂ρ/∂θⱼ, (n, q) for each j. A user's Jacobian is checked against them."""
        by_differences = [
            derivative(lambda point: self.residuals(point, rows), params, index)
            for index in range(self.n_coefficients, len(params))
        ]
        if self.jacobian is None or rows is not None:
            return by_differences
        given = np.moveaxis(self.jacobian(self.split(params)[1]), -1, 0)
        for name, numerical, values in zip(self.theta_names, by_differences, given):
            gap = np.linalg.norm(values - numerical.values)
            size = np.linalg.norm(numerical.values)
            floor = JACOBIAN_ROUNDING * np.linalg.norm(self.residuals(params))
            tolerance = max(JACOBIAN_TOLERANCE, JACOBIAN_ERROR_MULTIPLE * numerical.error)
            # Written with "not", so that a missing value in the user's Jacobian is refused too.
            if np.isfinite(size) and not gap <= tolerance * size + floor:
                raise OptionError(
                    f"jac disagrees with the numerical derivative for {name!r}: they differ by "
                    f"{gap:.3g} where the derivative has length {size:.3g}. It must be the "
                    "derivative of the residuals, sign included. Correct it or leave it out."
                )
        return [
            Derivative(values, estimate.step, 0.0)
            for values, estimate in zip(given, by_differences)
        ]

    def is_linear(self) -> bool:
        """Whether the residuals are linear in all parameters, as an arithmetic equation can be.

        A linear ρ has c(ρ(θ + s) − ρ(θ)) + ρ(θ − cs) − ρ(θ) = 0 for any step s and number c.
        This is tried for a short, a medium and a long step in fixed random directions.
        """
        if not len(self.start):
            return True
        point = np.concatenate([np.ones(self.n_coefficients), self.start])
        directions = np.random.default_rng(0).uniform(-1, 1, (3, len(point)))
        steps = directions * np.maximum(np.abs(point), 1)
        with np.errstate(all="ignore"), suppress(Exception):  # a user's function may refuse a point
            centre = self.residuals(point)
            for step in steps * [[0.1], [1], [10]]:
                above = self.residuals(point + step) - centre
                below = self.residuals(point - BACKWARD_STEP * step) - centre
                departure = np.linalg.norm(BACKWARD_STEP * above + below)
                if not departure <= LINEARITY_TOLERANCE * np.linalg.norm(above):
                    return False
            return True
        return False

    def fix(self, values: Mapping[str, float]) -> ResidualModel:
        """The model in which the named parameters are held at ``values``."""
        if not values:
            return self
        free = np.array([name not in values for name in self.names])
        held = np.array([values.get(name, 0.0) for name in self.names], dtype=float)
        free_columns, free_theta = self.split(free)
        offsets, held_theta = self.split(held)

        def whole(theta: Array) -> Array:
            full = held_theta.copy()
            full[free_theta] = theta
            return full

        def terms(theta: Array, rows: Array | None) -> LinearParts:
            full = self.terms(whole(theta), rows)
            if all(columns.all() for columns in free_columns):
                return full
            regressors = [X[:, columns] for X, columns in zip(full.regressors, free_columns)]
            # The held coefficients move into the outcome. The free ones are zero in the offsets.
            return LinearParts(list(full.residuals(offsets).T), regressors)

        def jacobian(theta: Array) -> Array:
            assert self.jacobian is not None
            return self.jacobian(whole(theta))[..., free_theta]

        return replace(
            self,
            terms=terms,
            names=tuple(name for name in self.names if name not in values),
            sizes=tuple(int(columns.sum()) for columns in free_columns),
            start=self.start[free_theta],
            lower=self.lower[free_theta],
            upper=self.upper[free_theta],
            jacobian=None if self.jacobian is None else jacobian,
        )
