"""Faults of count and quantile models."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import InferenceWarning, listing
from kmdstats.fitting.diagnostics.rule import Evidence, Rule
from kmdstats.fitting.index.regression import near_the_quantile
from kmdstats.fitting.index.solver import IndexSolver
from kmdstats.formula.design import Design
from kmdstats.formula.link import family_of
from kmdstats.inference.covariances.sandwich import influence_map

#: The chance that two rows near the quantile have the same outcome, from which it is a mass point.
TIED = 0.1
#: The rows that must lie beyond a quantile, for each parameter and in each dummy. Just above
#: this, a 95% interval covers about 90%.
FEWEST_BEYOND = 10
#: How far the share of rows below the fit may be from the level, as a share of the nearer tail.
LEEWAY = 0.5
#: The bias from absorbed effects, in standard errors, at which a 95% interval covers 93%.
INCIDENTAL_BIAS = 0.4


def _quantile(evidence: Evidence) -> tuple[IndexSolver, float] | None:
    """A quantile model as the estimator smooths it, and its level; None for any other model."""
    link = evidence.specification.link
    if link is None or link.quantile is None or evidence.task is None:
        return None
    return evidence.estimator.index_solver(evidence.task), link.quantile


def _mass_point(evidence: Evidence) -> Iterator[str]:
    if (quantile := _quantile(evidence)) is None:
        return
    solver, level = quantile
    outcome = solver.model.outcome
    near = outcome[near_the_quantile(outcome - solver.start, solver.model.weights, level)]
    values, counts = np.unique(near, return_counts=True)
    if counts @ (counts - 1) > TIED * len(near) * (len(near) - 1):
        yield (
            f"Mass point: {counts.max() / len(near):.0%} of the rows near the fitted quantile have "
            f"the outcome {values[counts.argmax()]:g}. A quantile model needs a continuous outcome "
            "there, so estimates and errors are unreliable. Choose another quantile, or for "
            "counts family='poisson'."
        )


def _too_much_smoothing(evidence: Evidence) -> Iterator[str]:
    if (quantile := _quantile(evidence)) is None:
        return
    solver, level = quantile
    if not (solver.link.smoothing and evidence.specification.intercepts):
        return
    below = np.average(solver.model.outcome < solver.start, weights=solver.model.weights)
    if abs(below - level) > LEEWAY * min(level, 1 - level):
        yield (
            f"Too much smoothing: at this width {below:.0%} of the rows lie below a fit of "
            f"quantile {level:g}. Give a smaller smoothing=, or leave it out."
        )


def _extreme_quantile(evidence: Evidence) -> Iterator[str]:
    if (quantile := _quantile(evidence)) is None:
        return
    level = quantile[1]
    beyond = min(level, 1 - level) * evidence.record.sample.nobs
    n_parameters = len(evidence.specification.names)
    if beyond < FEWEST_BEYOND * n_parameters:
        yield (
            f"Extreme quantile: about {beyond:.0f} rows lie beyond it for {n_parameters} "
            "parameters, so intervals cover too seldom. Choose a level nearer 0.5, or fewer "
            "controls."
        )


def _rare_columns(design: Design, columns: Array, least: float) -> Iterator[str]:
    """Columns that under ``least`` rows have, or whose term has so rare a reference level."""
    terms = design.column_terms
    n = len(columns)
    has_rare_reference = {}
    for term in dict.fromkeys(terms):
        dummies = columns[:, [each == term for each in terms]]
        in_reference = n - dummies.any(axis=1).sum()
        has_rare_reference[term] = np.isin(dummies, (0, 1)).all() and 0 < in_reference < least
    for name, term, rows in zip(design.names, terms, np.count_nonzero(columns, axis=0)):
        if rows < min(least, n) or has_rare_reference[term]:
            yield name


def _rare_level(evidence: Evidence) -> Iterator[str]:
    if (quantile := _quantile(evidence)) is None or evidence.task is None:
        return
    level = quantile[1]
    specification = evidence.specification
    evaluation = evidence.task.dataset.evaluation
    least = FEWEST_BEYOND / min(level, 1 - level)
    regressors = evaluation.matrices(evaluation.values)[0]
    rare = [
        *_rare_columns(specification.equations[0].design, regressors, least),
        *_rare_columns(specification.controls, evaluation.controls(), least),
    ]
    unreported = {*specification.parameters.fixed, *specification.added_names}
    if free := [name for name in rare if name not in unreported]:
        yield (
            f"Rare level: too few rows have {listing(free, 3)}, or its reference level, for this "
            "quantile, so the standard errors of those coefficients are too small. Merge such "
            "levels, or leave them unreported."
        )


def incidental_bias(evidence: Evidence) -> tuple[Array, Array]:
    """Each parameter's bias from fitting the effects, and the noise in that, in standard errors.

    Each effect is fitted to its rows' noise, which moves A′ρ by −Σᵢ hᵢAᵢρᵢ to first order, where
    hᵢ is a row's share of its cell's weight.
    """
    estimate = evidence.solution.estimate
    transform = estimate.problem.transform
    assert transform.annihilator.effects is not None
    weights = transform.weights
    shares = sum(
        weights / np.bincount(cells.codes, weights)[cells.codes]
        for cells in transform.annihilator.effects.effects
    )
    k = len(estimate.bread)
    influence = estimate.scores() @ influence_map(estimate)[:k, :k].T
    positions = [evidence.record.names.index(name) for name in estimate.problem.model.names]
    errors = np.sqrt(evidence.record.covariance.diagonal()[positions])
    parts = np.minimum(shares, 1)[:, None] * influence / errors
    return np.abs(parts.sum(axis=0)), np.sqrt(np.sum(parts**2, axis=0))


def _small_groups(evidence: Evidence) -> Iterator[str]:
    estimate = evidence.solution.estimate
    family = family_of(evidence.specification.link)
    if family is None or not evidence.specification.absorb or not estimate.convergence.converged:
        return
    size = estimate.n / estimate.problem.transform.n_absorbed
    if size < family.smallest_group:
        yield (
            f"Small groups: with {size:.1f} rows for each absorbed level, this family biases the "
            "estimates, often by more than a standard error. Use family='poisson', or absorb "
            "coarser effects."
        )
        return
    biases, noise = incidental_bias(evidence)
    if (biased := biases > np.maximum(INCIDENTAL_BIAS, noise)).any():
        names = listing(np.array(estimate.problem.model.names)[biased], 3)
        yield (
            f"Small groups: fitting an effect to each biases {names} by "
            f"{biases[biased].max():.1f} standard errors or more, so intervals cover too seldom. "
            "Absorb coarser effects, or compare the other family and a linear model."
        )


MASS_POINT = Rule(
    "mass point",
    InferenceWarning,
    f"Over {TIED:.0%} of the pairs of rows near the quantile have equal outcomes, such as zeros. "
    "Standard errors need a density there.",
    "Choose another quantile, or an exponential mean.",
    _mass_point,
)
TOO_MUCH_SMOOTHING = Rule(
    "too much smoothing",
    InferenceWarning,
    f"The given `smoothing=` changes the share of rows beyond the fit by over {LEEWAY:.0%}.",
    "Leave the option out.",
    _too_much_smoothing,
)
EXTREME_QUANTILE = Rule(
    "extreme quantile",
    InferenceWarning,
    f"Fewer than {FEWEST_BEYOND} rows for each parameter lie beyond the quantile, too few for the "
    "normal approximation.",
    "Choose a level nearer to the median, or fewer controls.",
    _extreme_quantile,
)
RARE_LEVEL = Rule(
    "rare level",
    InferenceWarning,
    f"Fewer than {FEWEST_BEYOND} rows of a dummy, or of its reference level, lie beyond the "
    "quantile. Its own interval then covers under 90%.",
    "Merge levels, or do not report that coefficient.",
    _rare_level,
)
SMALL_GROUPS = Rule(
    "small groups",
    InferenceWarning,
    f"Absorbed effects with few rows each bias an exponential model by over {INCIDENTAL_BIAS:g} "
    "standard errors, or a multiplicative one has under eight rows a level.",
    'Use `family="poisson"`, or coarser effects.',
    _small_groups,
)
