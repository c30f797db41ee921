"""A linear model on n rows as the same model on m rows, where m counts its columns.

With √w Z = QR for Z = [controls, regressors, outcomes, instruments], every vector that the
estimator forms is Qv for some v. So it runs unchanged on the rows of R, with Q′KQ for K.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.problem import Problem
from kmdstats.formula.evaluation import unstack
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.specification import Specification
from kmdstats.partialling.collinearity import inverse_of_triangle, orthonormalise
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.model import LinearParts, ResidualModel


@dataclass(frozen=True)
class Compressed:
    """The triangle R, whose last ``extra`` columns are instruments."""

    specification: Specification
    triangle: Array
    extra: int

    @cached_property
    def to_rows(self) -> Array:
        """R⁺, so that Q = √w Z R⁺; outcomes that add up to a constant make R singular."""
        return inverse_of_triangle(self.triangle)

    @cached_property
    def _columns(self) -> tuple[Array, LinearParts]:
        return unstack(self.specification, self.triangle[:, : self.triangle.shape[1] - self.extra])

    @property
    def controls(self) -> Array:
        return self._columns[0]

    @property
    def terms(self) -> LinearParts:
        return self._columns[1]

    @property
    def instruments(self) -> Array:
        return self.triangle[:, self.triangle.shape[1] - self.extra :]

    @cached_property
    def transform(self) -> Transform:
        controls = self.controls
        return Transform.of(None, (), len(controls)).with_controls(*orthonormalise(controls))

    @cached_property
    def exogenous(self) -> Array:
        suspects = Coverage(self.specification).endogenous_parameters()
        return ~np.isin(self.specification.model_names, list(suspects))

    def problem(self, equation_roots: Array) -> Problem:
        """The model on the m rows of R."""
        terms = self.terms
        names = tuple(self.specification.model_names)
        sizes = tuple(X.shape[1] for X in terms.regressors)
        none = np.empty(0)
        model = ResidualModel(lambda *_: terms, names, sizes, none, none, none)
        return Problem(model, self.transform, equation_roots)
