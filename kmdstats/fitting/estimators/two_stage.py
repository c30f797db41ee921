"""Two-stage least squares, with the linear projection of g as instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats.arrays import Array, side_by_side
from kmdstats.errors import IdentificationError
from kmdstats.estimation.kernel_estimate import SingularMomentsError
from kmdstats.estimation.projection import Projection
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.inference.strength import effective_f


def _own_instruments(dataset: Dataset) -> list[Array]:
    """The exogenous regressors, and a constant if the model names its parameters."""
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


def projection(dataset: Dataset) -> Projection:
    """The projection on the conditioning terms and the exogenous regressors."""
    terms = dataset.linear_terms
    numbers = side_by_side([*_own_instruments(dataset), terms.numbers])
    return Projection(replace(terms, numbers=numbers), dataset.transform)


def solve(task: Task) -> Solution:
    task.require_diagonal("2sls")
    dataset, gram = task.dataset, projection(task.dataset)
    too_few = IdentificationError(
        f"2SLS needs as many instruments as parameters, and relevant ones: after the controls and "
        f"effects it has {gram.rank}. Add instruments, such as powers of those given, or use the "
        "default or the efficient estimator, which use every function of them."
    )
    if gram.rank * len(dataset.model.sizes) < len(dataset.model.names):
        raise too_few
    try:
        estimate = task.minimise_with(gram)
    except SingularMomentsError:
        raise too_few from None
    exogenous = dataset.exogenous(estimate.problem.model, estimate.expansion.params)
    strength = effective_f(estimate, gram, exogenous, task.dependence)
    details = {"Instruments": ", ".join(dataset.term_labels) or "a constant"}
    return Solution("2SLS", estimate, strength, details, title="Two-Stage Least Squares Results")
