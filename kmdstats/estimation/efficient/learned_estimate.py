"""An estimate from given instruments, and what can be said from its influence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats._utils.tolerances import SOLVE_ROUNDING
from kmdstats.errors import IdentificationError
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Convergence, Estimate
from kmdstats.estimation.expansion import Expansion
from kmdstats.estimation.problem import Problem
from kmdstats.partialling.annihilator import Annihilator


@dataclass(frozen=True)
class LearnedEstimate(Estimate):
    """The orthonormal propensity ``curves`` count among the controls, and leave the residuals.

    ``indirect_scores`` is each row's (n, k) effect on A′ρ through the other rows' instruments, as
    far as the standard errors count it. ``relearn`` gives all of it, for any residuals.
    """

    curves: Array
    indirect_scores: Array | float = 0.0
    relearn: Callable[[Array], Array] | None = None

    @property
    def nuisance(self) -> Array:
        return np.hstack([super().nuisance, self.curves])

    @property
    def score_residuals(self) -> Array:
        return Annihilator(self.curves)(self.expansion.residuals)

    def scores(self, residuals: Array | None = None) -> Array:
        return super().scores(residuals) + self.indirect_scores

    def scores_through_instruments(self, residuals: Array) -> Array:
        if self.relearn is None:
            return np.zeros((self.n, len(self.bread)))
        return self.relearn(residuals)

    @property
    def by_equation(self) -> list[Array]:
        """Each equation's (n, k) instruments."""
        return np.split(self.instruments, len(self.mixing), axis=1)

    def solved(self) -> LearnedEstimate:
        """After one Newton step, which solves A′ρ = 0 if the residuals are linear."""
        step = -self.bread @ self.moments(self.expansion.residuals)
        return replace(self, expansion=self.expansion.moved(step))


def with_instruments(
    problem: Problem,
    expansion: Expansion,
    instruments: list[Array],
    curves: Array | None = None,
    convergence: Convergence | None = None,
) -> LearnedEstimate:
    """The estimate at ``expansion`` for each equation's (n, k) ``instruments`` A."""
    q = len(instruments)
    k = len(expansion.params)
    pairs = zip(instruments, expansion.loadings)
    jacobian = np.sum([(A.T @ expansion.basis) @ loading for A, loading in pairs], axis=0)
    lengths = nonzero_or_one(np.sqrt(np.sum([column_norms(A) ** 2 for A in instruments], axis=0)))
    if np.linalg.svd(jacobian / lengths[:, None], compute_uv=False)[-1] < SOLVE_ROUNDING:
        raise IdentificationError(
            "Not identified: the instruments are too few, or say nothing about some endogenous "
            "regressor. Add an instrument, and check that the controls or effects do not absorb "
            "it. Dummies that each lie within one cluster do not count, since a row's own cluster "
            "is left out; with those, cluster at a finer level."
        )
    # The instruments stand side by side, and each equation's mixing picks out its own k columns.
    mixing = np.eye(q * k).reshape(q * k, q, k).swapaxes(0, 1)
    return LearnedEstimate(
        problem,
        expansion,
        side_by_side(instruments),
        mixing,
        np.linalg.inv(jacobian / lengths[:, None]) / lengths,
        convergence or Convergence(),
        expansion.basis[:, :0] if curves is None else curves,
    )


def influences(estimate: Estimate) -> Array:
    """Each row's (n, k) contribution to the parameters' error, up to its sign."""
    return estimate.scores() @ (estimate.expansion.to_params @ estimate.bread).T


def joint_covariance(estimates: list[Estimate], dependence: Dependence) -> Array:
    """The covariance of several estimates of the parameters, stacked."""
    return dependence.covariance(side_by_side([influences(each) for each in estimates]))
