"""A model's rows in memory, and what is derived from them once for every fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array, evenly_spaced, side_by_side
from kmdstats.errors import DataWarning, listing, warn
from kmdstats.estimation.problem import Problem, Transform
from kmdstats.formula.evaluation import Evaluation, conditioning_layout, require_rows
from kmdstats.formula.exogeneity import Coverage, functions_of
from kmdstats.formula.sample import Sample
from kmdstats.formula.specification import Specification
from kmdstats.gram.backend import Backend
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.moments import Moments
from kmdstats.residuals.model import ResidualModel
from kmdstats.workflow.options import ModelOptions


def warn_about_constants(names: list[str], moments: Moments, ones_expected: bool) -> None:
    """Say which conditioning columns are ignored for being constant."""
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
        """Raise or warn now about what would otherwise surface during the fit."""
        specification = self.specification
        self.options.equation_roots(specification.labels)
        sizes = [len(specification.coefficients(equation)) for equation in specification.equations]
        require_rows(len(self.sample), max(sizes) + len(self.model.start))
        outcomes = self.evaluation.outcomes(specification.parameters.start)
        values = self.space.values
        pairs = np.argwhere((outcomes[:50, :, None] == values[:50, None, :]).all(axis=0))
        copies = [e for e, j in pairs if np.array_equal(outcomes[:, e], values[:, j])]
        Coverage(specification).refuse_conditioning_on_outcome(copies)
        warn_about_constants(
            list(self.space.names), self.space.moments, specification.formula is None
        )
        return self

    @cached_property
    def evaluation(self) -> Evaluation:
        return Evaluation(self.specification, self.sample.columns, len(self.sample))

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
    def transform(self) -> Transform:
        names, effects = self.specification.controls.names, [codes for _, codes in self.cells]
        return Transform.of(self.sample.weights, self.evaluation.controls(), names, effects)

    def problem(self, backend: Backend, equation_roots: Array) -> Problem:
        return Problem(
            self.model, self.transform, equation_roots, self.transform.wrap(backend.gram)
        )

    def endogenous_parameters(self, model: ResidualModel, params: Array) -> set[str]:
        """By the formula's rule; without a formula, by the values of the Jacobian."""
        specification = self.specification
        suspects = Coverage(specification).endogenous_parameters()
        if specification.formula is not None or not (suspects or specification.function):
            return suspects
        rows = self.space.order[evenly_spaced(len(self.sample), 1_000)]
        names, columns = [], []
        for name, found in zip(model.theta_names, model.derivatives(params, rows)):
            names += [name] * found.values.shape[1]
            columns.append(found.values)
        if specification.function is None:
            regressors = model.terms(model.start, None).regressors
            names, columns = list(model.names), [X[rows] for X in regressors]
        if not columns:
            return set()
        known = functions_of(side_by_side(columns), self.space.values[rows], self.space.categorical)
        found_names = {name for name, is_known in zip(names, known) if not is_known}
        return found_names if specification.function else found_names & suspects
