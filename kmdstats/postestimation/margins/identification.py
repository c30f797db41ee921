"""Whether the data determine an effect, or only the choice of which control to drop does."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, column_norms
from kmdstats.estimation.linear_terms import explained
from kmdstats.fitting.dataset import Dataset
from kmdstats.formula.evaluation import Evaluation

#: A share of the terms' own size that is more than rounding and a numerical derivative's error.
VISIBLE = 1e-6


def moves_dropped_controls(before: Evaluation, after: Evaluation, row_weights: Array) -> bool:
    """Whether Σᵢ wᵢ(afterᵢ − beforeᵢ) changes a combination of controls that the data hold fixed.

    Any multiple of that combination can be added to the fit, and so to the effect.
    """
    controls = before.specification.controls
    if controls.null is None:
        return False
    first = controls.full_matrix(before.values, before.n)
    second = controls.full_matrix(after.values, after.n)
    changes = second - first
    size = np.abs(row_weights) @ np.abs(changes) @ np.abs(controls.null)
    largest = np.abs(controls.null) * column_norms(first)
    involved = largest > VISIBLE * largest.max()
    moved = abs(row_weights @ changes[:, involved] @ controls.null[involved])
    return bool(moved > VISIBLE * size)


def is_determined_by_others(dataset: Dataset, variable: str, column: Array) -> bool:
    """Whether the effects and the controls that do not use ``variable`` span its (n,) ``column``.

    It then cannot change while they are held, as treatment cannot beside firm effects.
    """
    specification = dataset.specification
    transform = dataset.transform
    if not explained(column[:, None], transform)[0]:
        return False
    coordinates = transform.annihilator.basis.T @ transform.weigh(column[:, None])[:, 0]
    coefficients = transform.to_controls @ coordinates
    # The rows of to_controls have the inverse lengths of the controls, each net of the others.
    contributions = np.abs(coefficients) / column_norms(transform.to_controls.T)
    terms = specification.controls.column_terms
    is_own = np.array([variable in specification.columns_of(term) for term in terms], dtype=bool)
    return not (contributions[is_own] > VISIBLE * np.linalg.norm(column - column.mean())).any()
