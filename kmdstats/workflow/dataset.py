"""A model's rows in memory, and what is derived from them once for every fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array, column_norms, evenly_spaced, side_by_side
from kmdstats.data.sample import Sample
from kmdstats.errors import DataWarning, listing, warn
from kmdstats.estimation.problem import Problem, Transform
from kmdstats.formula.evaluation import Evaluation, conditioning_layout, require_rows
from kmdstats.formula.exogeneity import Coverage, functions_of
from kmdstats.formula.roles import refuse_exogenous_outcome
from kmdstats.formula.specification import Specification
from kmdstats.gram.backend import Backend
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.moments import Moments
from kmdstats.partialling.columns import orthonormalise
from kmdstats.partialling.effects import Cells
from kmdstats.residuals.model import ResidualModel
from kmdstats.workflow.options import ModelOptions
from kmdstats.workflow.screening import Factorised, needs_screening, screened


def announce(specification: Specification, moments: Moments) -> None:
    """Raise the specification's cautions, and name the conditioning columns that are constant."""
    for caution in specification.cautions:
        warn(caution, DataWarning)
    names, ones_expected = conditioning_layout(specification)[0], specification.formula is None
    quiet = (moments.low == 1) & (ones_expected | (np.array(names) == "Intercept"))
    if (ignored := moments.constant & ~quiet).any():
        warn(
            f"The conditioning variable {listing(np.array(names)[ignored])} is constant in the "
            "rows used and is ignored.",
            DataWarning,
        )


@dataclass(frozen=True)
class Dataset:
    """A specification with its sample and options."""

    specification: Specification
    sample: Sample
    options: ModelOptions
    saved_map: KernelMap | None = None

    def validated(self) -> Dataset:
        """The dataset without collinear controls; it raises or warns about all else now."""
        specification, start = self.specification, self.specification.parameters.start
        self.options.equation_roots(specification.labels)
        outcomes, values = self.evaluation.outcomes(start), self.space.values
        pairs = np.argwhere((outcomes[:50, :, None] == values[:50, None, :]).all(axis=0))
        copies = [e for e, j in pairs if np.array_equal(outcomes[:, e], values[:, j])]
        refuse_exogenous_outcome(specification, copies)
        dataset = self._screened() if needs_screening(specification) else self
        specification = dataset.specification
        sizes = [len(specification.coefficients(equation)) for equation in specification.equations]
        require_rows(len(self.sample), max(sizes) + len(self.model.start))
        announce(specification, self.space.moments)
        return dataset

    def _screened(self) -> Dataset:
        within, columns = self._within, self.evaluation.stacked()
        norms, spreads = column_norms(within.weigh(columns)), np.zeros(columns.shape[1])
        if within.partials:
            spreads = column_norms(within.weigh(columns - columns.mean(axis=0)))
        basis, triangle = orthonormalise(within(columns))
        specification = screened(
            self.specification, Factorised(triangle, norms, spreads, len(columns))
        )
        if specification.controls.omitted:
            dataset = replace(self, specification=specification)
            vars(dataset).update(_within=within, space=self.space)
            return dataset
        own = slice(len(specification.controls.names))
        vars(self)["transform"] = within.with_controls(basis[:, own].copy("F"), triangle[own, own])
        return self

    @cached_property
    def evaluation(self) -> Evaluation:
        return Evaluation(self.specification, self.sample.columns, self.sample.rows)

    @cached_property
    def model(self) -> ResidualModel:
        return self.evaluation.residual_model(self.sample.kept)

    @cached_property
    def space(self) -> Space:
        return Space.of(self.evaluation.conditioning(), *conditioning_layout(self.specification))

    @cached_property
    def kernel_map(self) -> KernelMap:
        return self.saved_map or self.space.fit(self.options.kernel, self.options.standardize)

    @cached_property
    def backend(self) -> Backend:
        options = self.options
        return Backend.choose(self.space, self.kernel_map, options.approximation, options.rank)

    @cached_property
    def cells(self) -> list[tuple[Array, Array]]:
        """For each absorbed effect, its cells' keys and each row's position among them."""
        return [np.unique(keys, return_inverse=True) for keys in self.evaluation.cells()]

    @cached_property
    def _within(self) -> Transform:
        pairs = zip(self.cells, self.evaluation.varying())
        effects = [Cells(codes, varying) for (_, codes), varying in pairs]
        return Transform.of(self.sample.weights, effects, len(self.sample))

    @cached_property
    def transform(self) -> Transform:
        return self._within.with_controls(*orthonormalise(self._within(self.evaluation.controls())))

    def problem(self, backend: Backend, equation_roots: Array) -> Problem:
        return Problem(
            self.model, self.transform, equation_roots, self.transform.wrap(backend.gram)
        )

    def endogenous_parameters(self, model: ResidualModel, params: Array) -> set[str]:
        """By the formula's rule; without a formula, by the values of the Jacobian."""
        specification = self.specification
        suspects = Coverage(specification).endogenous_parameters()
        if specification.formula is not None or not (suspects or specification.is_function):
            return suspects
        rows = self.space.order[evenly_spaced(len(self.sample), 1_000)]
        names, columns = [], []
        for name, found in zip(model.theta_names, model.derivatives(params, rows)):
            names += [name] * found.values.shape[1]
            columns.append(found.values)
        if not specification.is_function:
            regressors = model.terms(model.start, None).regressors
            names, columns = list(model.names), [X[rows] for X in regressors]
        if not columns:
            return set()
        known = functions_of(side_by_side(columns), self.space.values[rows], self.space.categorical)
        found_names = {name for name, is_known in zip(names, known) if not is_known}
        return found_names if specification.is_function else found_names & suspects
