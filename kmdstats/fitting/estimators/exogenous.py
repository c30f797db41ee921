"""The regressors that serve as their own instruments."""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array
from kmdstats.fitting.dataset import Dataset


def own_instruments(dataset: Dataset) -> list[Array]:
    """Each equation's exogenous regressors; then those of named parameters, and a constant."""
    model, specification = dataset.model, dataset.specification
    point = np.concatenate([np.zeros(model.n_coefficients), model.start])
    known_columns, known_theta = model.split(dataset.exogenous(model, point))
    moving = {
        specification.full_name(equation, name)
        for equation in specification.equations
        for name, term in zip(equation.design.names, equation.design.column_terms)
        if any(specification.factors[code].parameters for code in term)
    }
    still = model.split(~np.isin(model.names, list(moving)))[0]
    regressors = model.terms(model.start, None).regressors
    found = [X[:, known & fixed] for X, known, fixed in zip(regressors, known_columns, still)]
    if not specification.parameters.start:
        return found
    if model.is_linear():
        # A long step keeps rounding out of a column, where it would pass for another instrument.
        steps = np.diag(1e9 * np.maximum(np.abs(point), 1))[model.n_coefficients :][known_theta]
        found += [model.residuals(point + step) - model.residuals(point) for step in steps]
    return [*found, np.ones(len(dataset.sample))]
