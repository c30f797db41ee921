"""The objective as a function of θ alone, with the term coefficients concentrated out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats._utils.tolerances import DERIVATIVE_NOISE, SOLVE_ROUNDING, SUM_ROUNDING
from kmdstats.estimation.problem import KernelProblem
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import Weighted
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.residuals.derivatives import difference
from kmdstats.residuals.model import ResidualModel


@dataclass(frozen=True)
class Point:
    """The profile at θ: ``value`` = ρ′Kρ, ``gradient`` = g′Kρ and ``curvature`` = g′Kg.

    ``noise`` = ρ′ρ is the scale of sampling noise in the value, and ``reach`` is the
    change in each parameter that would move the residuals by their own length.
    """

    params: Array
    theta: Array
    value: float
    gradient: Array
    curvature: Array
    noise: float
    reach: Array


class Searchable(Protocol):
    """What a search needs: an objective in θ, with its start and bounds."""

    gram: Gram
    start: Array
    lower: Array
    upper: Array

    def value(self, theta: Array) -> float: ...

    def point(self, theta: Array, recalibrate: bool = False) -> Point | None: ...


@dataclass(frozen=True)
class _Regression:
    """The KMD regression on fixed (n, k) ``regressors`` X of rank r.

    ``basis`` is an orthonormal (n, r) basis B of the transformed X, and ``fit`` is the (r, n)
    matrix (B′KB)⁻B′K. An outcome y has the coefficients ``to_coefficients @ fit @ y``.
    """

    regressors: Array
    basis: Array
    fit: Array
    to_coefficients: Array


class Profile:
    """The objective min over β of ρ(β, θ)′Kρ(β, θ), and its Gauss–Newton model.

    Given θ, the best β is (X′KX)⁻X′Ky in each equation. This is the variable projection of Golub
    and Pereyra (1973), with the simpler Jacobian of Kaufman (1975).
    """

    def __init__(
        self,
        model: ResidualModel,
        transform: Callable[[Array], Array],
        equation_roots: Array,
        gram: Gram,
        rows: Array | None = None,
    ) -> None:
        self.model = model
        self.transform = transform
        self.roots = equation_roots
        self.gram = gram
        self.rows = rows
        self.start = model.start
        self.lower = model.lower
        self.upper = model.upper
        self._regressions: dict[int, _Regression] = {}
        self._steps: list[float] = []

    @classmethod
    def of(cls, problem: KernelProblem) -> Profile:
        return cls(problem.model, problem.transform, problem.equation_roots, problem.gram)

    @classmethod
    def on_rows(cls, problem: KernelProblem, rows: Array, gram: Gram) -> Profile:
        """The profile of a few ``rows``, whose plain Gram matrix is ``gram``."""
        model = problem.model
        transform = problem.transform
        roots = problem.equation_roots
        scale = (
            np.ones(len(rows)) if transform.root_weights is None else transform.root_weights[rows]
        )
        gram = Weighted(gram, scale)
        if transform.partials:
            # Partialling needs every row, so the rows are picked after it.
            return cls(model, lambda columns: transform(columns)[rows], roots, gram)
        return cls(model, lambda columns: scale[:, None] * columns, roots, gram, rows)

    def _regression(self, equation: int, regressors: Array) -> _Regression:
        """The regression on ``regressors``, reused for as long as they are the same object."""
        for known in self._regressions.values():
            if known.regressors is regressors:
                return known
        basis, triangle = orthonormalise(self.transform(regressors))
        # Some θ, or some subset of rows, may make the regressors collinear.
        lengths = nonzero_or_one(column_norms(triangle))
        left, values, right = np.linalg.svd(triangle / lengths, full_matrices=False)
        kept = values > SOLVE_ROUNDING
        basis = basis @ left[:, kept]
        smoothed = self.gram.apply(basis)
        fit = np.linalg.pinv(basis.T @ smoothed, rcond=SUM_ROUNDING, hermitian=True) @ smoothed.T
        to_coefficients = right[kept].T / values[kept] / lengths[:, None]
        regression = _Regression(regressors, basis, fit, to_coefficients)
        self._regressions[equation] = regression
        return regression

    def _concentrate(self, theta: Array) -> tuple[Array, Array, dict[int, _Regression]]:
        """All parameters (β(θ), θ), the (n, q) residuals there, and each equation's regression."""
        terms = self.model.terms(theta, self.rows)
        residuals = self.transform(side_by_side(terms.outcomes))
        regressions = {}
        coefficients = []
        for e, regressors in enumerate(terms.regressors):
            if regressors.shape[1]:
                regression = self._regression(e, regressors)
                regressions[e] = regression
                coordinates = regression.fit @ residuals[:, e]
                residuals[:, e] -= regression.basis @ coordinates
                coefficients.append(regression.to_coefficients @ coordinates)
        return np.concatenate([*coefficients, theta]), residuals * self.roots, regressions

    def value(self, theta: Array) -> float:
        """ρ′Kρ, or infinity where the residuals overflow."""
        try:
            value = float(self.gram.inner(self._concentrate(theta)[1]).trace())
        except np.linalg.LinAlgError:
            return np.inf
        return value if np.isfinite(value) else np.inf

    def point(self, theta: Array, recalibrate: bool = False) -> Point | None:
        """The value and its local model; ``recalibrate`` chooses the derivative steps anew."""
        try:
            params, residuals, regressions = self._concentrate(theta)
        except np.linalg.LinAlgError:
            return None
        noise = float(np.sum(residuals**2))
        if not np.isfinite(noise):
            return None
        q = residuals.shape[1]
        k = len(theta)
        slopes = self._derivatives(params, recalibrate).reshape(-1, q * k)
        jacobian = self.transform(slopes).reshape(-1, q, k) * self.roots[:, None]
        raw_squares = np.einsum("ij,ij->j", slopes, slopes).reshape(q, k).T @ self.roots**2
        for e, regression in regressions.items():
            jacobian[:, e] -= regression.basis @ (regression.fit @ jacobian[:, e])
        projected_squares = np.einsum("iek,iek->k", jacobian, jacobian)
        # Where partialling and β absorb a derivative, what remains is its numerical error.
        jacobian[:, :, projected_squares <= DERIVATIVE_NOISE**2 * raw_squares] = 0.0
        # One product with K gives [ρ, g]′K[ρ, g], which is then summed over equations.
        columns = np.concatenate([residuals[:, :, None], jacobian], axis=2)
        inner = self.gram.inner(columns.reshape(len(columns), -1)).reshape(q, k + 1, q, k + 1)
        total = np.einsum("eaeb->ab", inner)
        if not np.isfinite(total).all():
            return None
        reach = np.sqrt(noise / nonzero_or_one(projected_squares))
        return Point(params, theta, float(total[0, 0]), total[1:, 0], total[1:, 1:], noise, reach)

    def _derivatives(self, params: Array, recalibrate: bool) -> Array:
        """∂ρ/∂θ′ at fixed β, (n, q, len θ). Steps are chosen once and reused, as that is costly."""
        model = self.model
        first = self.model.n_coefficients
        if model.jacobian is not None:
            given = model.jacobian(params[first:])
            return given if self.rows is None else given[self.rows]
        if recalibrate or not self._steps:
            derivatives = model.derivatives(params, self.rows)
            self._steps = [derivative.step for derivative in derivatives]
            return np.stack([derivative.values for derivative in derivatives], axis=2)
        slopes = [
            difference(lambda point: model.residuals(point, self.rows), params, first + j, step)
            for j, step in enumerate(self._steps)
        ]
        return np.stack(slopes, axis=2)
