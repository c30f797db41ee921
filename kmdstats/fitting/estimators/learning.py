"""Set up the learning of first stages for a task, and judge what comes of it."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import side_by_side
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.efficient.learned_estimate import (
    LearnedEstimate,
)
from kmdstats.estimation.efficient.learner import Learner
from kmdstats.estimation.efficient.usable import across_clusters
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.task import Task
from kmdstats.inference.identification.strength import Strength, instrument_f


def learned_strength(estimate: LearnedEstimate, learner: Learner) -> dict[str, Strength]:
    """Zero where the prediction runs against its regressor, as a left-out one does by chance."""
    slopes = (estimate.expansion.to_params @ estimate.bread).diagonal()[~learner.exogenous]
    found = instrument_f(estimate, learner.exogenous, learner.dependence)
    return {
        name: f if slope > 0 else Strength.of_one(0.0)
        for (name, f), slope in zip(found.items(), slopes)
    }


def make_learner(task: Task, first: KernelEstimate | None) -> tuple[Learner, bool]:
    """At the ``first`` step of a nonlinear model; a linear one has the same Jacobian anywhere.

    The flag says that no instrument is excluded from the model.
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
    terms = dataset.linear_terms
    space = dataset.space
    as_controls = indices[0]
    excludes_nothing = False
    if first is None and not exogenous.all():
        # Functions of a covariate are instruments only as far as its form in the model is right.
        is_covariate, regressors = dataset.covariates
        if is_covariate.all():
            excludes_nothing = True
        else:
            space, as_controls = (
                space.only(~is_covariate) if is_covariate.any() else space,
                regressors,
            )
            terms = dataset.excluded_terms
    terms, space = across_clusters(terms, space, task.dependence.cluster_codes)
    learner = Learner(
        problem,
        expansion,
        exogenous,
        terms,
        space,
        as_controls,
        side_by_side(indices),
        task.dependence,
    )
    return learner, excludes_nothing
