"""An expansion together with its products with K: all that inference needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array, column_norms, side_by_side
from kmdstats.errors import IdentificationError, listing
from kmdstats.estimation.expansion import Expansion, expand
from kmdstats.estimation.problem import Problem


class SingularMomentsError(IdentificationError):
    """g′Kg is singular although g is not: the fault lies with K."""


@dataclass(frozen=True)
class Estimate:
    """Kρ̃, K·basis and ``bread`` = (g′Kg)⁻¹ in the expansion's whitened coordinates.

    Powers of n cancel in every formula that uses these, and are left out.
    """

    problem: Problem
    expansion: Expansion
    smoothed_basis: Array
    smoothed_residuals: Array
    bread: Array

    @property
    def n(self) -> int:
        return len(self.smoothed_residuals)

    @property
    def quadratic_form(self) -> float:
        """ρ′Kρ."""
        return float(np.sum(self.expansion.residuals * self.smoothed_residuals))

    @property
    def projected_form(self) -> float:
        """ρ′Kᵖρ, which equals ρ′Kρ at the minimum."""
        gradient = self.gradient(self.expansion.residuals)
        return self.quadratic_form - float(gradient @ self.bread @ gradient)

    def gradient(self, residuals: Array) -> Array:
        """g′Kρ, (k,)."""
        return np.einsum("emk,me->k", self.expansion.loadings, self.smoothed_basis.T @ residuals)

    def scores(self, residuals: Array) -> Array:
        """Gᵢ′ρᵢ for each row, (n, k), with G = Kg."""
        return contract(self.smoothed_basis, self.expansion.loadings, residuals)

    @cached_property
    def score_products(self) -> Array:
        """Σᵢ Gᵢ′ρᵢρᵢ′Gᵢ."""
        scores = self.scores(self.expansion.residuals)
        return scores.T @ scores

    @cached_property
    def diagonal_form(self) -> float:
        """Σᵢ Kᵢᵢρᵢ′ρᵢ."""
        return float(np.sum(self.problem.gram.diagonal() @ self.expansion.residuals**2))

    @property
    def null_mean(self) -> float:
        """Σᵢ ρᵢ′Kᵖᵢᵢρᵢ: the mean of ρ′Kᵖρ if the model holds and rows are independent."""
        return self.diagonal_form - float(np.sum(self.bread * self.score_products))

    def minimised(self) -> Estimate:
        """One Newton step, which for a linear model reaches the minimum."""
        step = -self.bread @ self.gradient(self.expansion.residuals)
        smoothed = self.smoothed_residuals + self.smoothed_basis @ self.expansion.shift(step)
        return replace(self, expansion=self.expansion.moved(step), smoothed_residuals=smoothed)


def contract(columns: Array, loadings: Array, residuals: Array) -> Array:
    """Σₑ ρᵢₑ (columns @ loadings[e])ᵢ, (n, k)."""
    total = (loadings[0].T @ columns.T) * residuals[:, 0]
    for loading, residual in zip(loadings[1:], residuals.T[1:]):
        total += (loading.T @ columns.T) * residual
    return total.T


def estimate_at(problem: Problem, params: Array | None = None) -> Estimate:
    """The estimate at ``params``, or the minimum of a linear model; one product with K."""
    expansion = expand(problem, params)
    m, loadings = expansion.basis.shape[1], expansion.loadings
    smoothed = problem.gram.apply(side_by_side([expansion.basis, expansion.residuals]))
    cross = expansion.basis.T @ smoothed[:, :m]
    delta = np.sum(loadings.transpose(0, 2, 1) @ cross @ loadings, axis=0)
    bread = _invert(delta, expansion, problem)
    estimate = Estimate(problem, expansion, smoothed[:, :m], smoothed[:, m:], bread)
    return estimate.minimised() if params is None else estimate


def _invert(delta: Array, expansion: Expansion, problem: Problem) -> Array:
    values, vectors = np.linalg.eigh((delta + delta.T) / 2)
    floor = 1e-12 * max(values.max(initial=0.0), 1e-3 * problem.gram.n)
    if (values > floor).all():
        return (vectors / values) @ vectors.T
    sizes = np.sqrt(np.sum(expansion.slopes**2, axis=(0, 1)))
    shares = column_norms((expansion.to_params @ vectors[:, values <= floor]).T) * sizes
    names = listing(np.array(problem.model.names)[shares > 1e-4 * shares.max()], 10)
    if values[0] < -floor:
        raise IdentificationError(
            f"Without its diagonal the objective has no minimum in {names}: the conditioning "
            "variables say too little about them. Use statistic='V'."
        )
    raise SingularMomentsError(
        f"Not identified: {names}. The conditioning variables have fewer distinct values than "
        "these parameters need, are absorbed by the controls, or are seen through too low a "
        "rank. Add a conditioning variable or remove a regressor."
    )
