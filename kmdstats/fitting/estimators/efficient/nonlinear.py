"""The efficient estimator of a nonlinear model: one Newton step from the default estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.efficient.learned_estimate import (
    LearnedEstimate,
    joint_covariance,
    with_instruments,
)
from kmdstats.estimation.efficient.learner import Learner
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.estimators.base import require_within_bounds
from kmdstats.fitting.estimators.efficient.candidates import Unweighted
from kmdstats.partialling.annihilator import Annihilator

#: Heavy tails flatter the unweighted sandwich, so weights go only if theirs is this much larger.
LEEWAY = 1.2
#: A gap between two estimates counts as bias beyond this many of its standard errors.
CLEAR_GAP = 3.0


def weighted_if_harmless(plain: Unweighted) -> tuple[LearnedEstimate, bool]:
    """The estimate with variance weights unless they lose precision, and whether it has them."""
    learner = plain.learner
    if (weighted := plain.with_learned_variances()) is not None:
        unweighted = plain.reweighted(weighted, [None] * len(plain.stages), learner.curves)
        variances = np.abs(joint_covariance([weighted, unweighted], learner.dependence).diagonal())
        log_ratios = np.log(np.divide(*np.split(variances, 2)))
        judged = ~learner.exogenous | learner.exogenous.all()
        if log_ratios[judged].mean() < np.log(LEEWAY):
            return weighted, True
    return plain.with_correlated_equations(), False


def _diagonal_bias(first: KernelEstimate) -> Array:
    """The part of each parameter that comes from the diagonal of K."""
    expansion = first.expansion
    own = expansion.basis.T @ (first.problem.gram.diagonal()[:, None] * expansion.residuals)
    return expansion.to_params @ first.bread @ np.einsum("emk,me->k", expansion.loadings, own)


def blended(first: KernelEstimate, learned: LearnedEstimate, learner: Learner) -> LearnedEstimate:
    """Instruments between the ``first`` step's Kg and the ``learned`` ones, for each parameter.

    The share s of the learned ones with least mean squared error is (V − C + B) / (D + B). Here V
    is KMD's variance, C its covariance with the other, D the variance of their gap and B KMD's
    squared bias. A nonlinear Jacobian is hard to learn, so s² is used, which leans to KMD.
    """
    expansion = learned.expansion
    k = len(first.bread)
    of_kernel = [Annihilator(learner.curves)(first.instruments @ mix) for mix in first.mixing]
    kernel = with_instruments(
        learned.problem, expansion, of_kernel, learner.curves, learned.convergence
    )
    covariance = joint_covariance([kernel, learned], learner.dependence)
    variance, other_variance = np.split(covariance.diagonal(), 2)
    common = covariance.diagonal(k)
    gap_variance = np.abs(variance + other_variance - 2 * common)
    gap = learned.solved().expansion.params - kernel.solved().expansion.params
    bias = np.maximum(gap**2 - CLEAR_GAP**2 * gap_variance, 0)
    bias += np.maximum(_diagonal_bias(first) ** 2 - variance, 0)
    share = np.clip((variance - common + bias) / nonzero_or_one(gap_variance + bias), 0, 1) ** 2

    to_kernel = (expansion.to_params @ kernel.bread).T * (1 - share)
    to_learned = (expansion.to_params @ learned.bread).T * share
    mixed = [K @ to_kernel + A @ to_learned for K, A in zip(of_kernel, learned.by_equation)]
    blend = with_instruments(learned.problem, expansion, mixed, learned.curves, learned.convergence)
    return replace(blend, indirect_scores=np.asarray(learned.indirect_scores) @ to_learned)


def stepped(estimate: LearnedEstimate) -> LearnedEstimate:
    """After one Newton step, which must stay where the model is defined."""
    solved = estimate.solved()
    require_within_bounds(solved, "efficient()")
    params = solved.expansion.params
    with np.errstate(all="ignore"):
        if not np.isfinite(estimate.problem.model.residuals(params)).all():
            raise UnsupportedError(
                "efficient() would step to where the residuals are not finite. Keep the default "
                "estimate."
            )
    expansion = expand(estimate.problem, params)
    at_step = with_instruments(
        solved.problem, expansion, solved.by_equation, solved.curves, solved.convergence
    )
    return replace(at_step, indirect_scores=estimate.indirect_scores)
