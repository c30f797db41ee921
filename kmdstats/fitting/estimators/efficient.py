"""The efficient estimator, whose instruments are a learned first stage over a learned variance."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.stats import chi2

from kmdstats._utils.arrays import Array
from kmdstats.errors import (
    IdentificationError,
    UnsupportedError,
    listing,
)
from kmdstats.estimation.efficient.first_stage import FirstStage
from kmdstats.estimation.efficient.learned_estimate import (
    LearnedEstimate,
    blended,
    influences,
    joint_covariance,
    with_instruments,
)
from kmdstats.estimation.efficient.learner import Learner
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.expansion import expand
from kmdstats.fitting.estimators.base import Estimator, on_instruments, projection_on
from kmdstats.fitting.estimators.excluded import excluded_instruments
from kmdstats.fitting.estimators.learning import learned_strength, make_learner
from kmdstats.fitting.solution import ExcludedInstruments, Solution
from kmdstats.fitting.task import Task
from kmdstats.inference.hausman import distinct_directions
from kmdstats.inference.identification.strength import WEAK
from kmdstats.inference.wald import wald
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.record import KMD_TITLE

#: Heavy tails flatter the unweighted sandwich, so weights go only if theirs is this much larger.
LEEWAY = np.log(1.2)
Stages = list[FirstStage | None]


def _weighted(
    learner: Learner, plain: LearnedEstimate, expected: list[Array], stages: Stages, is_linear: bool
) -> tuple[LearnedEstimate, list[bool]]:
    """The estimate with variance weights where they help, and the equations with any."""

    def reweighted(
        at: LearnedEstimate, weights: list[Array | None], shield: Array
    ) -> LearnedEstimate:
        residuals = Annihilator(at.shield)(at.expansion.residuals)
        stacked = [np.hstack([A, residuals[:, [e]]]) for e, A in enumerate(expected)]
        weighted = learner.instruments(stacked, residuals, weights)
        instruments = [each[:, :-1] for each in weighted]
        found = with_instruments(at.problem, at.expansion, instruments, shield, at.convergence)
        found = replace(found, echo=learner.echo(stages, [each[:, -1:] for each in weighted]))
        return found.solved() if is_linear else found

    none: list[Array | None] = [None] * len(expected)
    uneven, weights, k = plain, none, len(plain.bread)
    # Unweighted residuals can be too poor to show the variance well, so it is learned twice.
    for _ in range(1 + is_linear):
        weights = learner.weights(Annihilator(uneven.shield)(uneven.expansion.residuals))
        if all(w is None for w in weights):
            break
        try:
            uneven = reweighted(uneven, weights, learner.shield)
        except IdentificationError:  # the shield can take all of an instrument that w determines
            break
    else:
        even = replace(reweighted(uneven, none, learner.shield), expansion=uneven.expansion)
        variances = np.abs(joint_covariance([uneven, even], learner.dependence).diagonal())
        judged = ~learner.exogenous | learner.exogenous.all()
        if np.mean(np.log(variances[:k] / variances[k:])[judged]) < LEEWAY:
            return uneven, [w is not None for w in weights]
    return reweighted(plain, none, plain.shield), [False] * len(none)


def _curvature_pvalue(learner: Learner, curved: LearnedEstimate) -> float:
    """Whether the curved instruments give what the linear ones do; NaN if those are weak."""
    try:
        expected = learner.first_stages(may_curve=False)[0]
        linear = with_instruments(
            curved.problem, curved.expansion, expected, curved.shield[:, :0], curved.convergence
        )
    except IdentificationError:
        return np.nan
    if min(each.f for each in learned_strength(linear, learner).values()) < WEAK:
        return np.nan
    gap = (curved.solved().expansion.params - linear.solved().expansion.params)[~learner.exogenous]
    one, other = (influences(each)[:, ~learner.exogenous] for each in (curved, linear))
    names = list(compress(learner.problem.model.names, ~learner.exogenous))
    directions = distinct_directions(curved, linear, names)
    if not directions.size:
        return np.nan
    covariance = learner.dependence.covariance((one - other) @ directions)
    return float(chi2.sf(wald(gap @ directions, covariance), directions.shape[1]))


def _stepped(estimate: LearnedEstimate, is_linear: bool) -> LearnedEstimate:
    """After one Newton step, which must stay where the model is defined."""
    found, model = estimate.solved(), estimate.problem.model
    theta = model.split(params := found.expansion.params)[1]
    if (outside := (theta < model.lower) | (theta > model.upper)).any():
        raise UnsupportedError(
            f"efficient() would take {listing(np.array(model.theta_names)[outside])} outside its "
            "bounds. Keep the default estimate, or widen them."
        )
    if is_linear:
        return found
    with np.errstate(all="ignore"):
        if not np.isfinite(model.residuals(params)).all():
            raise UnsupportedError(
                "efficient() would step to where the residuals are not finite. Keep the default "
                "estimate."
            )
    expansion = expand(estimate.problem, params)
    found = with_instruments(
        found.problem, expansion, found.by_equation, found.shield, found.convergence
    )
    return replace(found, echo=estimate.echo)


def first_stage_details(task: Task, learner: Learner, stages: Stages) -> dict[str, str]:
    """Rows for the summary."""
    names, found = np.array(learner.problem.model.names), {}
    for stage, slopes in zip(stages, learner.expansion.slopes):
        if stage is not None:
            learned = names[slopes.any(axis=0) & ~learner.exogenous]
            for name, curved, degrees in zip(learned, stage.curved, stage.degrees):
                shape = "curved" if curved else "linear"
                found[name] = f"{name} {shape}, {degrees:,.1f} effective instruments"
    details = {
        "Conditioning on": ", ".join(task.dataset.term_labels) or "a constant",
        "First stage": "; ".join(found.values()) or "none needed",
    }
    if aside := [name for name in task.dataset.space.names if name not in learner.space.names]:
        details["Treated as controls"] = ", ".join(aside)
    return details


def _solve(task: Task) -> Solution:
    dataset = task.dataset
    first = None if dataset.model.is_linear() else task.tested
    convergence = Convergence() if first is None else first.convergence
    if not convergence.converged:
        raise UnsupportedError(
            "efficient() steps from the default estimate, whose search did not converge. Try "
            "other start values, bounds=, or a larger maxiter."
        )
    learner, excludes_nothing = make_learner(task, first)
    expected, stages = learner.first_stages()
    is_curved = any(stage is not None and stage.curved.any() for stage in stages)
    shield = learner.shield if is_curved else learner.expansion.basis[:, :0]
    plain = with_instruments(learner.problem, learner.expansion, expected, shield, convergence)
    plain = plain.solved() if first is None else plain
    estimate, weighted = _weighted(learner, plain, expected, stages, first is None)
    if first is not None:
        estimate = blended(first, estimate, learner.shield, task.dependence)

    labels = np.array(dataset.specification.labels)[weighted]
    details = first_stage_details(task, learner, stages)
    details["Variance weights"] = (
        f"learned for {', '.join(labels)}" if len(labels) else "not needed"
    )
    pvalue = _curvature_pvalue(learner, plain) if is_curved else np.nan
    if np.isfinite(pvalue):
        details["Curved vs. linear"] = f"p = {pvalue:.3g} that both instruments estimate the same"
    return Solution(
        _stepped(estimate, first is None),
        learned_strength(plain, learner),
        details,
        # Only in a linear model does the learner itself set the covariates aside.
        excluded=ExcludedInstruments() if first is None else excluded_instruments(task),
        excludes_nothing=excludes_nothing,
        curvature_pvalue=pvalue,
    )


class Efficient(Estimator):
    """Instruments near Var(ρ | X)⁻¹ E[g | X], each learned from the other rows."""

    name = "efficient"
    label = "Efficient KMD"
    title = KMD_TITLE
    instruments = "a first stage and a variance learned from the other rows"
    allows_off_diagonal = True

    def solve(self, task: Task) -> Solution:
        return _solve(task)

    def solve_index(self, task: Task) -> Solution:
        """The learned first stage of the regressors, without variance weights."""
        learner, excludes_nothing = make_learner(task, None)
        expected, stages = learner.first_stages()
        plain = with_instruments(
            learner.problem, learner.expansion, expected, expected[0][:, :0], Convergence()
        )
        linear = Solution(
            plain,
            learned_strength(plain, learner),
            first_stage_details(task, learner, stages),
            excludes_nothing=excludes_nothing,
        )
        return on_instruments(task, linear, projection_on(task, plain))
