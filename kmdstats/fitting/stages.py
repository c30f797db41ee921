"""A model's endogenous regressors as plain columns, each with the first stage that it needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.data.columns import is_numeric
from kmdstats.estimation.efficient.learner import Learner
from kmdstats.estimation.efficient.usable import across_clusters, covariates
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.linear_terms import explained
from kmdstats.estimation.problem import Problem
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.task import Task
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.specification import Equation
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.model import ResidualModel


@dataclass(frozen=True)
class Stage:
    """The ``endogenous`` and ``exogenous`` regressors, by name, that ``equations`` share.

    An equation that is not a sum of terms has its data columns for regressors.
    """

    dataset: Dataset
    equations: list[Equation]
    endogenous: dict[str, Array]
    exogenous: dict[str, Array]

    @cached_property
    def known(self) -> Array:
        """An orthonormal basis of the exogenous regressors, after the controls."""
        columns = side_by_side([self.dataset.space.values[:, :0], *self.exogenous.values()])
        return independent_span(columns, self.dataset.transform)

    @cached_property
    def transform(self) -> Transform:
        """The model's transform, which also removes the exogenous regressors."""
        return self.dataset.transform.including(self.known)

    @cached_property
    def columns(self) -> Array:
        """The (n, m) endogenous regressors."""
        return side_by_side(list(self.endogenous.values()))

    @cached_property
    def net(self) -> Array:
        """The same after the `transform`."""
        return self.transform(self.columns)

    @cached_property
    def is_covariate(self) -> Array:
        """Which conditioning variables are no excluded instruments."""
        return (
            covariates(self.dataset.space, self.transform) | self.dataset.is_transformed_covariate
        )

    def learner(self, task: Task) -> Learner:
        """Learns from the excluded instruments, of which there must be some."""
        dataset = self.dataset
        transform = self.dataset.transform
        n = len(self.known)
        known = transform.unweigh(self.known)
        names = [*self.endogenous, *(f"covariate {j}" for j in range(known.shape[1]))]
        # The outcome plays no part in a first stage, but must not be fitted exactly.
        outcome = np.random.default_rng(0).random(n)
        regressors = [*self.endogenous.values(), known]
        problem = Problem(
            ResidualModel.linear(outcome, side_by_side(regressors), names), transform, np.ones(1)
        )
        space = dataset.space.only(~self.is_covariate) if self.is_covariate.any() else dataset.space
        terms, space = across_clusters(dataset.excluded_terms, space, task.dependence.cluster_codes)
        exogenous = side_by_side([known[:, :0], *self.exogenous.values()])
        return Learner(
            problem,
            expand(problem),
            np.arange(len(names)) >= len(self.endogenous),
            terms,
            space,
            exogenous[:, ~explained(exogenous, transform)],
            known[:, :0],
            task.dependence,
        )


def _terms(dataset: Dataset, equation: Equation, X: Array) -> tuple[dict[str, Array], ...]:
    """Split the columns of a linear design X by name, into the endogenous and the exogenous."""
    specification = dataset.specification
    model = dataset.model
    point = np.concatenate([np.zeros(model.n_coefficients), model.start])
    is_known = dict(zip(model.names, dataset.exogenous(model, point)))
    roles = [is_known.get(specification.full_name(equation, n)) for n in equation.design.names]
    return tuple(
        {
            name: x
            for name, x, is_exogenous in zip(equation.design.names, X.T, roles)
            if is_exogenous == role
        }
        for role in (False, True)
    )


def _columns(dataset: Dataset, equation: Equation) -> tuple[dict[str, Array], ...]:
    """The complete numeric columns that the equation reads, apart from a plain outcome."""
    specification = dataset.specification
    coverage = Coverage(specification)
    terms = (term for term in equation.design.column_terms if not coverage.covers(term))
    suspects = {*coverage.endogenous_columns(), *specification.columns_of(sum(terms, ()))}
    codes = filter(None, [equation.outcome, equation.right, *equation.design.codes])
    row_codes = [code for code in codes if specification.factors[code].reach != "neighbours"]
    columns = {name: dataset.sample.column(name) for name in specification.columns_of(row_codes)}
    numbers = {name: np.asarray(c, float) for name, c in columns.items() if is_numeric(c)}
    numbers = {name: c for name, c in numbers.items() if c.ndim == 1 and np.isfinite(c).all()}
    return (
        {name: c for name, c in numbers.items() if name in suspects - coverage.columns},
        {"Intercept": np.ones(len(dataset.sample))}
        | {name: c for name, c in numbers.items() if name in coverage.columns},
    )


def stages_of(dataset: Dataset) -> list[Stage]:
    """One for each set of regressors that holds an endogenous one; none for a function."""
    specification = dataset.specification
    stages: dict[object, Stage] = {}
    if specification.is_function:
        return []
    evaluation = dataset.evaluation
    matrices = evaluation.matrices(evaluation.at(specification.parameters.start))
    for equation, X in zip(specification.equations, matrices):
        is_nonlinear = equation.right or any(
            specification.factors[c].parameters for c in equation.design.codes
        )
        endogenous, exogenous = (
            _columns(dataset, equation) if is_nonlinear else _terms(dataset, equation, X)
        )
        if endogenous:
            key = (tuple(endogenous), tuple(exogenous))
            stage = stages.setdefault(key, Stage(dataset, [], endogenous, exogenous))
            stage.equations.append(equation)
    return list(stages.values())
