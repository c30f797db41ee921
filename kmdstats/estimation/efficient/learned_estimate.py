"""An estimate from given instruments, and what can be said from its influence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats.errors import IdentificationError
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Convergence, Estimate
from kmdstats.estimation.expansion import Expansion
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.problem import Problem
from kmdstats.partialling.annihilator import Annihilator


@dataclass(frozen=True)
class LearnedEstimate(Estimate):
    """The ``shield`` counts among the controls, so the scores take it off the residuals.

    ``echo`` is each row's (n, k) effect on A′ρ through the other rows' instruments.
    """

    shield: Array
    echo: Array | float = 0.0

    @property
    def nuisance(self) -> Array:
        return np.hstack([super().nuisance, self.shield])

    @property
    def score_residuals(self) -> Array:
        return Annihilator(self.shield)(self.expansion.residuals)

    def scores(self, residuals: Array | None = None) -> Array:
        return super().scores(residuals) + self.echo

    @property
    def by_equation(self) -> list[Array]:
        return np.split(self.instruments, len(self.mixing), axis=1)

    def solved(self) -> LearnedEstimate:
        """After one Newton step, which solves A′ρ = 0 if the residuals are linear."""
        step = -self.bread @ self.moments(self.expansion.residuals)
        return replace(self, expansion=self.expansion.moved(step))


def with_instruments(
    problem: Problem,
    expansion: Expansion,
    instruments: list[Array],
    shield: Array,
    convergence: Convergence,
) -> LearnedEstimate:
    """The estimate at ``expansion`` for each equation's (n, k) ``instruments``."""
    q, k = len(instruments), len(expansion.params)
    stacked, mixing = side_by_side(instruments), np.eye(q * k).reshape(q * k, q, k).swapaxes(0, 1)
    slope = np.sum(
        [(A.T @ expansion.basis) @ L for A, L in zip(instruments, expansion.loadings)], 0
    )
    lengths = nonzero_or_one(np.sqrt(np.sum([column_norms(A) ** 2 for A in instruments], axis=0)))
    if np.linalg.svd(slope / lengths[:, None], compute_uv=False)[-1] < 1e-11:
        raise IdentificationError(
            "Not identified: the instruments are too few, or say nothing about some endogenous "
            "regressor. Add an instrument, and check that the controls or effects do not absorb "
            "it. Dummies that each lie within one cluster do not count, since a row's own cluster "
            "is left out; with those, cluster at a finer level."
        )
    bread = np.linalg.inv(slope / lengths[:, None]) / lengths
    return LearnedEstimate(problem, expansion, stacked, mixing, bread, convergence, shield)


def influences(estimate: Estimate) -> Array:
    """Each row's (n, k) contribution to the parameters' error, up to its sign."""
    return estimate.scores() @ (estimate.expansion.to_params @ estimate.bread).T


def joint_covariance(estimates: list[Estimate], dependence: Dependence) -> Array:
    """The covariance of several estimates of the parameters, stacked."""
    return dependence.covariance(side_by_side([influences(each) for each in estimates]))


def _diagonal_bias(first: KernelEstimate) -> Array:
    """The share of each parameter that comes from the diagonal of K."""
    expansion = first.expansion
    own = expansion.basis.T @ (first.problem.gram.diagonal()[:, None] * expansion.residuals)
    return expansion.to_params @ first.bread @ np.einsum("emk,me->k", expansion.loadings, own)


def blended(
    first: KernelEstimate, learned: LearnedEstimate, shield: Array, dependence: Dependence
) -> LearnedEstimate:
    """Instruments between Kg and the learned ones, parameter by parameter.

    A nonlinear Jacobian is hard to learn. Each share is the square of the one with least
    estimated error, which leans to KMD unless the gain is clear or KMD is visibly biased.
    """
    expansion, k = learned.expansion, len(first.bread)
    own = [Annihilator(shield)(first.instruments @ mixing) for mixing in first.mixing]
    kernel = with_instruments(learned.problem, expansion, own, shield, learned.convergence)
    covariance = joint_covariance([kernel, learned], dependence)
    variance, common = covariance.diagonal()[:k], covariance.diagonal(k)
    of_gap = np.abs(variance + covariance.diagonal()[k:] - 2 * common)
    gap = learned.solved().expansion.params - kernel.solved().expansion.params
    bias = np.maximum(gap**2 - 9 * of_gap, 0) + np.maximum(_diagonal_bias(first) ** 2 - variance, 0)
    share = np.clip((variance - common + bias) / nonzero_or_one(of_gap + bias), 0, 1) ** 2
    to_kernel = (expansion.to_params @ kernel.bread).T * (1 - share)
    to_learned = (expansion.to_params @ learned.bread).T * share
    mixed = [K @ to_kernel + A @ to_learned for K, A in zip(own, learned.by_equation)]
    found = with_instruments(learned.problem, expansion, mixed, learned.shield, learned.convergence)
    return replace(found, echo=learned.echo @ to_learned if np.ndim(learned.echo) else 0.0)
