"""The four estimators of an index model, which choose their instruments as in a linear one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kmdstats.errors import InferenceWarning, listing
from kmdstats.estimation.dictionary import LinearTerms
from kmdstats.estimation.efficient.learned_estimate import with_instruments
from kmdstats.estimation.estimate import Convergence, Estimate
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.projection import Identity, Projection
from kmdstats.fitting.estimators import kmd, two_stage
from kmdstats.fitting.estimators.efficient import first_stage_details
from kmdstats.fitting.estimators.learning import learned_strength, make_learner
from kmdstats.fitting.index.solver import Index
from kmdstats.fitting.index_task import estimate_on
from kmdstats.fitting.solution import Caveat, Solution
from kmdstats.fitting.task import Task
from kmdstats.inference.covariances.sandwich import influence_map
from kmdstats.inference.identification.strength import Strength, instrument_f

#: The bias from absorbed effects, in standard errors, at which a 95% interval covers 91%.
INCIDENTAL_BIAS = 0.4
#: Under this many rows a level, the first-order bias understates a multiplicative model's.
SMALL_GROUPS = 8


def _incidental_bias(task: Task, estimate: Estimate) -> list[Caveat]:
    """Each effect is fitted to its rows' noise, which moves A′ρ by −Σᵢ hᵢAᵢρᵢ to first order,
    for hᵢ a row's share of its cell's weight."""
    transform, k = estimate.problem.transform, len(estimate.bread)
    if (effects := transform.annihilator.effects) is None or not estimate.convergence.converged:
        return []
    weights = transform.weights
    shares = sum(
        weights / np.bincount(cells.codes, weights)[cells.codes] for cells in effects.effects
    )
    influence = estimate.scores() @ influence_map(estimate)[:k, :k].T
    errors = np.sqrt(task.covariance(estimate).diagonal()[:k])
    parts = np.minimum(shares, 1)[:, None] * influence / errors
    biases, doubts = np.abs(parts.sum(axis=0)), np.sqrt(np.sum(parts**2, axis=0))
    link, size = task.dataset.specification.link, estimate.n / effects.n_parameters
    if link and link.family == "multiplicative" and size < SMALL_GROUPS:
        text = (
            f"with {size:.1f} rows for each absorbed level, a multiplicative error biases the "
            "estimates, often by more than a standard error. Use family='poisson', or absorb "
            "coarser effects."
        )
        return [Caveat.headed("Small groups", text, InferenceWarning)]
    if not (biased := biases > np.maximum(INCIDENTAL_BIAS, doubts)).any():
        return []
    names = listing(np.array(estimate.problem.model.names)[biased], 3)
    text = (
        f"fitting an effect to each biases {names} "
        f"by {biases[biased].max():.1f} standard errors or more, so intervals cover too seldom. "
        "Absorb coarser effects, or compare the other family and a linear model."
    )
    return [Caveat.headed("Small groups", text, InferenceWarning)]


def _described(task: Task, solution: Solution, index: Index) -> Solution:
    caveats = [*solution.caveats, *index.caveats(), *_incidental_bias(task, solution.estimate)]
    return replace(solution, details=index.details | solution.details, caveats=caveats)


def _on_instruments(task: Task, linear: Solution, gram: Projection) -> Solution:
    """The index model with the instruments of the ``linear`` one, and the lesser strength."""
    estimate, strength = task.minimise_with(gram), {}
    exogenous = ~np.isin(estimate.problem.model.names, list(linear.strength or ()))
    for name, own in instrument_f(estimate, exogenous, task.dependence).items():
        first = (linear.strength or {})[name]
        bias = first.bias / (first.correlation or 1.0) * own.correlation
        strength[name] = Strength.of_one(min(own.f, first.f), own.correlation, bias)
    return _described(
        task, replace(linear, estimate=estimate, strength=strength), task.dataset.index
    )


def _linear(task: Task) -> Task:
    return Task(task.dataset, task.options, task.groups, [], [], times=task.times)


def _kmd(task: Task) -> Solution:
    return _described(task, kmd.solve(task), task.dataset.index)


def _efficient(task: Task) -> Solution:
    """The learned first stage of the regressors, without variance weights."""
    learner, caveats = make_learner(task, None)
    expected, stages = learner.first_stages()
    plain = with_instruments(
        learner.problem, learner.expansion, expected, expected[0][:, :0], Convergence()
    )
    details, transform = first_stage_details(task, learner, stages), task.dataset.transform
    linear = Solution(
        "Efficient KMD", plain, learned_strength(plain, learner), details, caveats=caveats
    )
    gram = Projection(LinearTerms(transform.unweigh(expected[0]), []), transform)
    return _on_instruments(task, linear, gram)


def _two_stage(task: Task) -> Solution:
    linear = two_stage.solve(_linear(task))
    return _on_instruments(task, linear, two_stage.projection(task.dataset))


def _regression(task: Task) -> Solution:
    index = task.dataset.index.regression
    tangent, gram = index.model.tangent(index.start), Identity(len(index.start))
    problem = KernelProblem(
        tangent.model, tangent.transform, tangent.equation_roots, gram, tangent=tangent.tangent
    )
    estimate = estimate_on(index.model, problem, index.start, Convergence())
    # With as many instruments as parameters, no misfit is left for a wrong model's covariance.
    estimate = replace(estimate, smoothed_residuals=0 * estimate.smoothed_residuals)
    solution = Solution(index.regression_label, estimate, None, title="Regression Results")
    return _described(task, solution, index)


INDEX_ESTIMATORS: dict[str, Callable[[Task], Solution]] = {
    "kmd": _kmd,
    "efficient": _efficient,
    "2sls": _two_stage,
    "ols": _regression,
}
