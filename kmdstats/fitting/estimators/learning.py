"""Set up the learning of first stages for a task, and judge what comes of it."""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array, column_norms, side_by_side
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.efficient.learned_estimate import (
    LearnedEstimate,
)
from kmdstats.estimation.efficient.learner import Learner
from kmdstats.estimation.efficient.usable import across_clusters, covariates, explained
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators.exogenous import own_instruments
from kmdstats.fitting.task import Task
from kmdstats.inference.strength import instrument_f

NOTHING_EXCLUDED = (
    "No instrument is excluded from the model, so the estimate rests on the covariates entering "
    "exactly as written: any curvature in their effect is credited to the endogenous regressor. "
    "Add an instrument that is neither a regressor nor a control."
)


def find_covariates(dataset: Dataset) -> tuple[Array, Array]:
    """Which conditioning variables are in every equation, and the regressors that are."""
    transform, own, q = dataset.transform, own_instruments(dataset), len(dataset.model.sizes)
    each = [side_by_side([regressors, *own[q:]]) for regressors in own[:q]]
    within = [transform.including(independent_span(X, transform)) for X in each]
    is_covariate = np.all([covariates(dataset.space, one) for one in within], axis=0)
    shared = each[0][:, np.all([explained(each[0], one) for one in within], axis=0)]
    shared = shared[:, ~explained(shared, transform)]
    return is_covariate, shared / column_norms(shared)


def learned_strength(estimate: LearnedEstimate, learner: Learner) -> dict[str, float]:
    """Zero where the prediction runs against its regressor, as a left-out one does by chance."""
    slopes = (estimate.expansion.to_params @ estimate.bread).diagonal()[~learner.exogenous]
    found = instrument_f(estimate, learner.exogenous, learner.dependence)
    return {name: f if slope > 0 else 0.0 for (name, f), slope in zip(found.items(), slopes)}


def make_learner(task: Task, first: KernelEstimate | None) -> tuple[Learner, list[str]]:
    """At the ``first`` step of a nonlinear model; a linear one has the same Jacobian anywhere.

    It comes with any caveat about what it has to learn from.
    """
    dataset = task.dataset
    problem = dataset.problem() if first is None else first.problem
    expansion = expand(problem) if first is None else first.expansion
    if expansion.is_exact_fit:
        raise UnsupportedError("The model fits every row exactly, so efficient() cannot gain.")
    exogenous = dataset.exogenous(problem.model, expansion.params)
    indices = [np.empty((len(dataset.sample), 0))]
    if first is not None and not problem.transform.partials and not exogenous.all():
        # A derivative such as the Box–Cox power's varies mainly along the fitted index.
        fitted = expansion.basis @ (expansion.slopes @ (expansion.params * exogenous)).T
        indices.append(problem.transform.unweigh(fitted))
    space, shielded, caveats = dataset.space, indices[0], []
    if first is None and not exogenous.all():
        # Functions of a covariate are instruments only as far as its form in the model is right.
        is_covariate, regressors = find_covariates(dataset)
        if is_covariate.all():
            caveats.append(NOTHING_EXCLUDED)
        else:
            space, shielded = space.only(~is_covariate) if is_covariate.any() else space, regressors
    terms, space = across_clusters(dataset.linear_terms, space, task.groups)
    learner = Learner(
        problem,
        expansion,
        exogenous,
        terms,
        space,
        dataset.evaluation.controls(),
        shielded,
        side_by_side(indices),
        task.dependence,
    )
    return learner, caveats
