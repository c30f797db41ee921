"""A quick look at whether the form of the controls could move an estimate at all."""

from __future__ import annotations

from itertools import chain, compress

import numpy as np
from scipy import stats

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats._utils.caching import remember_last
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.flexible.subsample import Subsample, spread_rows
from kmdstats.fitting.flexible.terms import bend_candidates, product_candidates, slope_candidates
from kmdstats.fitting.flexible.variables import Variable, labels_of, most_promising, variables_of
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.transform import Transform

#: A term that moves the estimate by half a standard error has t ratios, for the residual and the
#: instrument, whose product is m / 2√n on m rows. With m = 25√n that is 12, enough to see it.
ROWS_A_ROOT = 25
FEWEST_ROWS = 1_000
MOST_VARIABLES = 10
MOST_TRIPLES = 60
KNOTS = 3
#: The level at which a candidate counts, over the number of candidates.
FALSE_TERMS = 0.2


@remember_last  # estimators that are compared share these
def _sampled(dataset: Dataset, whole: Transform) -> tuple[Array, list[Variable], Transform]:
    """The rows that are looked at, the variables on them, and the transform of just those."""
    size = max(FEWEST_ROWS, int(ROWS_A_ROOT * len(dataset.sample) ** 0.5))
    rows = spread_rows(whole, size)
    variables = variables_of(dataset, rows)
    return rows, variables, Subsample.of(whole, rows).transform if variables else whole


@remember_last  # and mostly these
def _probes(transform: Transform, *variables: Variable) -> tuple[list[Array], Array]:
    """The bends and products of the ``variables``, and the same after the ``transform``."""
    bends = (bend_candidates(variable, KNOTS) for variable in variables)
    candidates = chain(*bends, product_candidates(list(variables), MOST_TRIPLES))
    probes = [each.probe for each in candidates]
    return probes, transform(side_by_side([transform.annihilator.leading[:, :0], *probes]))


def rough_moves(dataset: Dataset, estimate: Estimate, names: list[str]) -> Array:
    """About how far the parameters ``names`` would move with curves and products of the controls.

    With the instruments A held, adding the columns C takes A′P_Cρ out of the moments. C holds the
    candidates that predict A and ρ together, on a subsample.
    """
    expansion = estimate.expansion
    n, q = expansion.residuals.shape
    rows, variables, sampled = _sampled(dataset, estimate.problem.transform)
    if not variables:
        return np.zeros(len(names))
    is_asked = np.isin(estimate.problem.model.names, names)
    known = expansion.basis[rows] @ np.hstack(list(expansion.slopes[:, :, ~is_asked]))
    known = independent_span(sampled.unweigh(known), sampled)
    transform = sampled.including(known)
    to_asked = (expansion.to_params @ estimate.bread)[is_asked].T
    instruments = [estimate.instruments[rows] @ mixing @ to_asked for mixing in estimate.mixing]
    targets = transform.annihilator(side_by_side([expansion.residuals[rows], *instruments]))
    targets = targets[:, targets.any(axis=0)]

    standardised = transform.weigh(targets / np.linalg.norm(targets, axis=0))
    active = most_promising(variables, standardised, MOST_VARIABLES)
    slopes = slope_candidates(labels_of(dataset, rows), active, transform.unweigh(targets[:, -1:]))
    probes, net = _probes(sampled, *active)
    if of_slopes := [each.probe for each in slopes]:
        probes = [*probes, *of_slopes]
        net = side_by_side([net, sampled(side_by_side(of_slopes))])
    if not probes:
        return np.zeros(len(names))
    net = Annihilator(known)(net)
    squared_t = (net.T @ targets) ** 2 / ((net**2).T @ targets**2 + 1e-300)
    joint = squared_t[:, :q].max(axis=1) + squared_t[:, q:].max(axis=1, initial=0.0)
    counts = joint > stats.chi2.isf(FALSE_TERMS / len(probes), 2)
    if not counts.any():
        return np.zeros(len(names))
    span = independent_span(side_by_side(list(compress(probes, counts))), transform)
    explained = span @ (span.T @ expansion.residuals[rows])
    return np.sum([A.T @ r for A, r in zip(instruments, explained.T)], axis=0) * n / len(rows)
