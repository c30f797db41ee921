"""What a term must predict to be added: an instrument, an endogenous regressor or the outcome."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.estimation.linear_terms import explained
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.stages import stages_of
from kmdstats.partialling.transform import Transform

#: More numeric instruments than this are replaced by the first stages that they give.
MOST_INSTRUMENTS = 4


def regressors_of(dataset: Dataset) -> tuple[dict[str, Array], Array]:
    """The (n,) regressors of interest by name, and the (n, k) others, which count as controls.

    The first are the endogenous ones, or all if none is.
    """
    none = np.empty((len(dataset.sample), 0))
    if stages := stages_of(dataset):
        endogenous = {name: x for stage in stages for name, x in stage.endogenous.items()}
        shared = [
            x
            for name, x in stages[0].exogenous.items()
            if all(name in stage.exogenous for stage in stages)
        ]
        return endogenous, side_by_side([none, *shared])
    specification = dataset.specification
    matrices = dataset.evaluation.matrices(dataset.evaluation.at(specification.parameters.start))
    pairs = zip(specification.equations, matrices)
    named = {name: x for equation, X in pairs for name, x in zip(equation.design.names, X.T)}
    return named or dict(zip(dataset.space.names, dataset.space.values.T)), none


def instruments_on(dataset: Dataset, rows: Array, regressors: Array, transform: Transform) -> Array:
    """The excluded instruments on ``rows``, where ``transform`` and the ``regressors`` are given.

    A label stands as each regressor's mean in its levels, and so do many numbers in their way.
    """
    terms = dataset.excluded_terms
    numbers = terms.numbers[rows]
    numbers = numbers[:, ~explained(numbers, transform)]
    net = transform(regressors)
    if numbers.shape[1] > MOST_INSTRUMENTS:
        numbers = numbers @ np.linalg.lstsq(transform(numbers), net, rcond=1e-10)[0]
    columns = [numbers]
    for cells in terms.labels:
        codes = cells.codes[rows]
        slopes = np.ones((len(rows), 1)) if cells.varying is None else cells.varying[rows]
        for slope in slopes.T:
            squares = np.maximum(np.bincount(codes, slope**2), 1e-300)
            for x in transform.unweigh(net).T:
                columns.append(slope * (np.bincount(codes, slope * x) / squares)[codes])
    instruments = side_by_side(columns)
    return instruments[:, ~explained(instruments, transform)]
