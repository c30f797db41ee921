"""Residuals and Jacobian at one parameter value, in well-conditioned coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, combined, nonzero_or_one, side_by_side
from kmdstats._utils.caching import remember_last
from kmdstats._utils.tolerances import DERIVATIVE_NOISE, SOLVE_ROUNDING
from kmdstats.errors import DataError, IdentificationError, listing
from kmdstats.estimation.problem import Problem
from kmdstats.partialling.collinearity import (
    dependent_columns,
    orthonormalise,
    require_independent,
    vanished,
)
from kmdstats.partialling.transform import Transform


@dataclass(frozen=True)
class Expansion:
    """ρ̃ and g̃ at ``params``, for q equations and k parameters.

    Equation e's Jacobian is ``basis @ slopes[e]``. Formulas use ``loadings`` =
    ``slopes @ to_params`` instead, in whose coordinates the stacked Jacobian is
    orthonormal, so that units and near-collinearity cost no digits.

    Attributes
    ----------
    residuals : (n, q)
    basis : (n, m), orthonormal within each equation
    slopes : (q, m, k)
    to_params : (k, k)
    controls : (q, c), the coefficients of the controls
    control_slopes : (q, c, k), their derivatives with respect to ``params``
    derivative_error : the largest estimated relative error of a numerical derivative
    """

    params: Array
    residuals: Array
    basis: Array
    slopes: Array
    to_params: Array
    controls: Array
    control_slopes: Array
    derivative_error: float

    @property
    def loadings(self) -> Array:
        """The (q, m, k) coordinates of the whitened Jacobian in ``basis``."""
        return self.slopes @ self.to_params

    @property
    def is_exact_fit(self) -> bool:
        """Whether the residuals are only rounding error."""
        size = np.linalg.norm(self.slopes @ self.params)
        return bool(np.linalg.norm(self.residuals) <= SOLVE_ROUNDING * size)

    def shift(self, step: Array) -> Array:
        """The (m, q) coordinates of the residuals' change for a whitened ``step``."""
        return (self.loadings @ step).T

    def least_squares_step(self) -> Array:
        """The (k,) Gauss–Newton step for Σρ², which is −g′ρ because the whitened g′g is I."""
        return -np.einsum("emk,me->k", self.loadings, self.basis.T @ self.residuals)

    def moved(self, step: Array) -> Expansion:
        """The expansion after a whitened ``step``; exact if the model is linear."""
        change = self.to_params @ step
        return replace(
            self,
            params=self.params + change,
            residuals=self.residuals + combined(self.basis, self.shift(step)),
            controls=self.controls + self.control_slopes @ change,
        )


@dataclass(frozen=True)
class _Jacobian:
    """One equation's M√w [−X, ∂ρ/∂θ′] = ``basis`` @ ``triangle``.

    ``on_controls`` holds its columns' (c, k) coefficients on the controls, and ``is_absorbed``
    marks the regressors that M removes altogether.
    """

    basis: Array
    triangle: Array
    on_controls: Array
    is_absorbed: Array


@remember_last  # estimators, and regressions of other outcomes, often share their regressors
def _jacobian(transform: Transform, X: Array, *derivatives: Array) -> _Jacobian:
    columns = side_by_side([-X, *derivatives])
    transformed, on_controls = transform.regress(columns)
    is_absorbed = np.zeros(X.shape[1], dtype=bool)
    if transform.partials and X.shape[1]:
        is_absorbed = vanished(X, transform.unweigh(transformed[:, : X.shape[1]]), centred=True)
    return _Jacobian(*orthonormalise(transformed, may_overwrite=True), on_controls, is_absorbed)


def _require_regressors(jacobian: _Jacobian, names: list[str], tolerance: float) -> None:
    """Refuse by name the regressors that the controls, the effects or other regressors span."""
    if jacobian.is_absorbed.any():
        raise IdentificationError(
            f"Not identified: {listing(np.asarray(names)[jacobian.is_absorbed])}, being collinear "
            "with the controls, their intercept or the absorbed effects. Remove it from one place."
        )
    require_independent(jacobian.triangle[:, : len(names)], names, tolerance, "regressors")


def expand(problem: Problem, params: Array | None = None) -> Expansion:
    """Expand at ``params``, or for a linear model at the least-squares estimate.

    Equation e's Jacobian is gₑ = √aₑ M√w [−Xₑ, ∂ρₑ/∂θ′]. A QR decomposition of each gives the
    basis and the slopes. A second one, of the stacked triangles, gives R with R′R = Σₑ gₑ′gₑ,
    and ``to_params`` is R⁻¹. Parameters that are not identified are refused by name.
    """
    model = problem.model
    transform = problem.transform
    roots = problem.equation_roots
    k = len(model.names)
    q = len(model.sizes)
    point = np.zeros(k) if params is None else params
    coefficients, theta = model.split(point)
    terms = model.terms(theta, None)
    derivatives = model.derivatives(point)
    names = np.array(model.names)
    beta_positions, theta_positions = model.split(np.arange(k))
    for name, derivative in zip(model.theta_names, derivatives):
        if not np.isfinite(derivative.values).all():
            raise DataError(
                f"The residuals have no finite derivative in {name!r} at the estimate. Give "
                "bounds that keep it away from the edge of the function's domain."
            )

    bases: list[Array] = []
    # For each equation, its first column in the joint basis and its triangular factor.
    blocks: list[tuple[int, Array]] = []
    control_slopes = np.zeros((q, len(transform.to_controls), k))
    raw_sizes = np.zeros(len(theta))
    for e, X in enumerate(terms.regressors):
        columns = np.concatenate([beta_positions[e], theta_positions])
        beta_names = names[beta_positions[e]].tolist()
        if e and not derivatives and X is terms.regressors[0]:
            # Equations with the same Jacobian share one part of the basis.
            blocks.append(blocks[0])
            control_slopes[e][:, columns] = control_slopes[0][:, beta_positions[0]]
            continue
        of_theta = [derivative.values[:, e] for derivative in derivatives]
        if of_theta:
            raw_sizes += roots[e] ** 2 * column_norms(transform.weigh(side_by_side(of_theta))) ** 2
        jacobian = _jacobian(transform, X, *of_theta)
        _require_regressors(jacobian, beta_names, transform.tolerance)
        blocks.append((sum(part.shape[1] for part in bases), jacobian.triangle))
        bases.append(jacobian.basis)
        control_slopes[e][:, columns] = jacobian.on_controls

    basis = bases[0] if len(bases) == 1 else side_by_side(bases)
    slopes = np.zeros((q, basis.shape[1], k))
    for e, (first, triangle) in enumerate(blocks):
        columns = np.concatenate([beta_positions[e], theta_positions])
        slopes[e][first : first + len(triangle), columns] = roots[e] * triangle
    nonzero_rows = [slopes[e][first : first + len(R)] for e, (first, R) in enumerate(blocks)]
    _, joint_triangle = orthonormalise(np.concatenate(nonzero_rows))
    _require_identified(
        joint_triangle, np.sqrt(raw_sizes), model.theta_names, theta, transform.partials
    )

    residuals, controls = transform.regress(terms.residuals(coefficients))
    error = max((derivative.error for derivative in derivatives), default=0.0)
    to_params = np.linalg.inv(joint_triangle)
    expansion = Expansion(
        point,
        residuals * roots,
        basis,
        slopes,
        to_params,
        controls.T,
        control_slopes,
        error,
    )
    return expansion.moved(expansion.least_squares_step()) if params is None else expansion


def _require_identified(
    triangle: Array, sizes: Array, names: tuple[str, ...], theta: Array, partials: bool
) -> None:
    """Refuse a θ whose effect on the residuals other parameters can reproduce.

    θ comes last, so the trailing block of the (k, k) ``triangle`` is what remains of its
    derivatives after the regressors. It is judged against ``sizes``, their lengths before any
    partialling.
    """
    if not names:
        return
    theta_block = triangle[-len(names) :, -len(names) :] / nonzero_or_one(sizes)
    flat = column_norms(theta_block) <= DERIVATIVE_NOISE
    involved = flat if flat.any() else dependent_columns(theta_block, DERIVATIVE_NOISE)
    if involved.any():
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, theta))
        others = "other parameters" + (", the controls or their intercept" if partials else "")
        raise IdentificationError(
            f"Not identified: {listing(np.array(names)[involved])}. At {where}, a change in it "
            f"leaves the residuals as they are or is offset by {others}. Remove it, hold it "
            "with fixed=, or, if the search ran away, give bounds=."
        )
