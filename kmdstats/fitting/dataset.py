"""A model's rows in memory, and what is derived from them once for every fit."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, evenly_spaced, renumbered, side_by_side
from kmdstats._utils.parallel import one_blas_thread
from kmdstats.data.sample import Sample
from kmdstats.estimation.efficient.usable import covariates
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.linear_terms import LinearTerms, explained
from kmdstats.estimation.problem import Problem
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.index.setup import index_model
from kmdstats.fitting.index.solver import IndexSolver
from kmdstats.fitting.screening import Factorised, precision_of, redundant_instruments, screened
from kmdstats.fitting.solver import ResidualSolver, Solver
from kmdstats.formula.adding import with_controls
from kmdstats.formula.evaluation import Evaluation, conditioning_layout
from kmdstats.formula.exogeneity import Coverage, functions_of
from kmdstats.formula.link import Link
from kmdstats.formula.specification import Specification
from kmdstats.formula.terms import Term
from kmdstats.gram.backend import Backend
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.options import ModelOptions
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.model import ResidualModel

#: A column of ones is spanned if what partialling leaves of it is shorter than this.
SPANNED = 1e-6
#: The relative step for the slope in a linear parameter, where any length is exact.
LINEAR_STEP = 1e9
#: The rows on which a Jacobian column is checked to be a function of the conditioning variables.
EXOGENEITY_ROWS = 1_000
#: From this many rows, most sweeps over them are shared among threads of our own; with effects and
#: few columns, from the second number.
THREADED_ROWS = 500_000
THREADED_PANEL_ROWS = 20_000
#: Products with up to this many regressors and controls wait on memory, not on arithmetic.
NARROW_MODEL = 25


@dataclass(frozen=True)
class Dataset:
    """A specification with its sample and options.

    A loaded one keeps the ``saved_map`` of its fit.
    """

    specification: Specification
    sample: Sample
    options: ModelOptions
    saved_map: KernelMap | None = None

    def with_kernel(self, options: ModelOptions, kernel_map: KernelMap) -> Dataset:
        """The same rows under another kernel."""
        return self._sharing(
            replace(self, options=options, saved_map=kernel_map), "kernel_map", "backend"
        )

    def with_link(self, link: Link | None) -> Dataset:
        """The same rows, kernel and terms in another index model, or for None a linear one."""
        return self._sharing(
            replace(self, specification=replace(self.specification, link=link)),
            "index",
            "evaluation",
        )

    def with_controls(self, added: Mapping[str, str]) -> Dataset:
        """The same rows with the ``added`` controls, by code and description, unless collinear."""
        specification = with_controls(self.specification, self.sample, added)
        wider = self._for_controls(specification)
        independent = screened(specification, wider.factorised)
        return wider if independent is specification else wider._for_controls(independent)

    def _for_controls(self, specification: Specification) -> Dataset:
        """For a ``specification`` with other controls, keeping what does not use them."""
        other = replace(self, specification=specification)
        shared = ("space", "kernel_map", "backend", "cells", "within", "linear_terms")
        vars(other).update({name: vars(self)[name] for name in shared if name in vars(self)})
        return other

    def _sharing(self, other: Dataset, *stale: str) -> Dataset:
        """Copy the cached properties to ``other``, except the ``stale`` ones, and return it."""
        unshared = {*stale, *vars(other)}
        vars(other).update({name: v for name, v in vars(self).items() if name not in unshared})
        return other

    def sharing_threads(self) -> AbstractContextManager[None]:
        """The context for sweeps over the rows, in which either our threads run or those of BLAS.

        Ours take the sparse products of effects. BLAS is quicker in wide models and index models.
        """
        specification = self.specification
        width = sum(len(specification.coefficients(each)) for each in specification.equations)
        is_narrow = width <= NARROW_MODEL and specification.link is None
        has_effects = bool(specification.absorb)
        if len(self.sample) >= THREADED_ROWS:
            is_ours = has_effects or is_narrow
        else:
            is_narrow &= sum(specification.instrument_widths) <= NARROW_MODEL
            is_ours = has_effects and is_narrow and len(self.sample) >= THREADED_PANEL_ROWS
        return one_blas_thread() if is_ours else nullcontext()

    @cached_property
    def index(self) -> IndexSolver:
        """The index model, for which `model` is the linear one with the same terms."""
        link = self.specification.link
        assert link is not None
        model, start = index_model(self.evaluation, self.problem())
        exogenous = self.exogenous(self.model, np.zeros(len(model.names)))
        return IndexSolver(model, start, link, exogenous, self.options.approximation == "auto")

    @property
    def solver(self) -> Solver:
        if self.specification.link is not None:
            return self.index
        return ResidualSolver(self.problem(), self.options, self.space.order)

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
        return [renumbered(keys) for keys in self.evaluation.cells()]

    @cached_property
    def within(self) -> Transform:
        """The weights and absorbed effects, without the controls."""
        pairs = zip(self.cells, self.evaluation.varying())
        effects = [Cells(codes, varying) for (_, codes), varying in pairs]
        return Transform.of(self.sample.weights, effects, len(self.sample))

    @cached_property
    def transform(self) -> Transform:
        if not self.specification.controls.names:
            return self.within
        basis, factorised = self._factorisation
        return self.within.with_controls(
            basis, factorised.triangle[: basis.shape[1], : basis.shape[1]]
        )

    @cached_property
    def _factorisation(self) -> tuple[Array, Factorised]:
        """The controls' orthonormal basis, from one QR of all the columns."""
        within = self.within
        columns = self.evaluation.stacked()
        # One column at a time, so that no copy of all is made.
        norms = np.array([np.linalg.norm(within.weigh(column[:, None])) for column in columns.T])
        spreads = np.zeros(columns.shape[1])
        if within.partials:
            centred = (within.weigh(column[:, None] - column.mean()) for column in columns.T)
            spreads = np.array([np.linalg.norm(column) for column in centred])
        basis, triangle = orthonormalise(within.in_place(columns), may_overwrite=True)
        controls = basis[:, : len(self.specification.controls.names)]
        return controls, Factorised(triangle, norms, spreads, len(columns))

    @property
    def factorised(self) -> Factorised:
        return self._factorisation[1]

    @cached_property
    def linear_terms(self) -> LinearTerms:
        terms = self.evaluation.linear_conditioning()
        numbers = [values for keys, values in terms if keys is None and values is not None]
        labels = [Cells(renumbered(k)[1], v) for k, v in terms if k is not None]
        return LinearTerms(side_by_side([self.space.values[:, :0], *numbers]), labels)

    @cached_property
    def distinct_terms(self) -> LinearTerms:
        """`linear_terms` for least squares, which must not take float32 rounding for one more."""
        specification = self.specification
        conditioning = specification.conditioning
        terms = self.linear_terms
        is_single = precision_of(specification, conditioning, conditioning)[0]
        if not is_single.any():
            return terms
        known = side_by_side([terms.numbers[:, :0], *self.own_instruments])
        column_terms: list[Term] = [()] * known.shape[1]
        evaluated = self.evaluation.linear_conditioning()
        for term, is_rounded, (keys, values) in zip(conditioning, is_single, evaluated):
            if keys is None and values is not None:
                column_terms += [term] * values.shape[1]
            elif is_rounded:
                terms = replace(terms, has_rounded_slopes=True)
        if not terms.numbers.shape[1]:
            return terms
        columns = side_by_side([known, terms.numbers])
        triangle = orthonormalise(self.transform(columns))[1]
        redundant = redundant_instruments(
            specification, self.transform, columns, triangle, column_terms
        )
        return replace(terms, numbers=terms.numbers[:, ~redundant[known.shape[1] :]])

    @property
    def spans_constant(self) -> bool:
        """Whether the first equation's regressors and controls can make up an intercept."""
        regressors = self.model.terms(self.model.start, None).regressors[0]
        within = self.transform.including(independent_span(regressors, self.transform))
        return bool(np.linalg.norm(within(np.ones((len(regressors), 1)))) < SPANNED)

    @property
    def term_labels(self) -> list[str]:
        return [":".join(term) for term in self.specification.conditioning]

    def problem(self) -> Problem:
        """With the equation weights as given, or with equal ones for a first step."""
        roots = self.options.equation_roots(self.specification.labels)
        return Problem(self.model, self.transform, roots)

    @cached_property
    def own_instruments(self) -> list[Array]:
        """Each equation's exogenous regressors; then those of named parameters, and a constant."""
        model = self.model
        specification = self.specification
        point = np.concatenate([np.zeros(model.n_coefficients), model.start])
        known_columns, known_theta = model.split(self.exogenous(model, point))
        moving = {
            specification.full_name(equation, name)
            for equation in specification.equations
            for name, term in zip(equation.design.names, equation.design.column_terms)
            if any(specification.factors[code].parameters for code in term)
        }
        is_constant_in_theta = model.split(~np.isin(model.names, list(moving)))[0]
        regressors = model.terms(model.start, None).regressors
        instruments = [
            X[:, known & fixed]
            for X, known, fixed in zip(regressors, known_columns, is_constant_in_theta)
        ]
        if not specification.parameters.start:
            return instruments
        if model.is_linear():
            # A long step keeps rounding out of a column, where it would pass for an instrument.
            steps = np.diag(LINEAR_STEP * np.maximum(np.abs(point), 1))[model.n_coefficients :][
                known_theta
            ]
            instruments += [
                model.residuals(point + step) - model.residuals(point) for step in steps
            ]
        return [*instruments, np.ones(len(self.sample))]

    @cached_property
    def is_transformed_covariate(self) -> Array:
        """Which conditioning variables are in the model through a function, as w is by log(w)."""
        return np.isin(
            self.space.names, list(Coverage(self.specification).transformed_covariates())
        )

    @property
    def excluded_terms(self) -> LinearTerms:
        """`linear_terms` without such variables, which would identify through their form."""
        terms = self.linear_terms
        covariates = self.space.values.T[self.is_transformed_covariate]
        kept = [not any(np.array_equal(z, w) for w in covariates) for z in terms.numbers.T]
        return terms if all(kept) else replace(terms, numbers=terms.numbers[:, kept])

    @cached_property
    def covariates(self) -> tuple[Array, Array]:
        """Which conditioning variables are in every equation, and the regressors that are."""
        transform = self.transform
        instruments = self.own_instruments
        q = len(self.model.sizes)
        by_equation = [
            side_by_side([regressors, *instruments[q:]]) for regressors in instruments[:q]
        ]
        within = [transform.including(independent_span(X, transform)) for X in by_equation]
        is_covariate = np.all([covariates(self.space, partialled) for partialled in within], axis=0)
        is_covariate |= self.is_transformed_covariate
        shared = by_equation[0][
            :, np.all([explained(by_equation[0], partialled) for partialled in within], axis=0)
        ]
        shared = shared[:, ~explained(shared, transform)]
        return is_covariate, shared / column_norms(shared)

    def exogenous(self, model: ResidualModel, params: Array) -> Array:
        """Which of the parameters of ``model`` are exogenous."""
        return ~np.isin(model.names, list(self._endogenous_parameters(model, params)))

    def exogenous_at(self, estimate: Estimate) -> Array:
        """`exogenous` for the free parameters of an ``estimate``."""
        return self.exogenous(estimate.problem.model, estimate.expansion.params)

    def _endogenous_parameters(self, model: ResidualModel, params: Array) -> set[str]:
        """By the formula's rule; without a formula, by the values of the Jacobian."""
        specification = self.specification
        suspects = Coverage(specification).endogenous_parameters()
        if specification.formula is not None or not (suspects or specification.is_function):
            return suspects
        rows = self.space.order[evenly_spaced(len(self.sample), EXOGENEITY_ROWS)]
        names = []
        columns = []
        for name, slope in zip(model.theta_names, model.derivatives(params, rows)):
            names += [name] * slope.values.shape[1]
            columns.append(slope.values)
        if not specification.is_function:
            regressors = model.terms(model.start, None).regressors
            names = list(model.names)
            columns = [X[rows] for X in regressors]
        if not columns:
            return set()
        known = functions_of(side_by_side(columns), self.space.values[rows], self.space.categorical)
        endogenous = {name for name, is_known in zip(names, known) if not is_known}
        return endogenous if specification.is_function else endogenous & suspects
