"""A linear model on n rows as the same model on m rows, where m counts its columns.

With √w Z = QR for Z = [controls, regressors, outcomes], every vector that the estimator
forms is Qv for some v. So it runs unchanged on the rows of R, with Q′KQ for K.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from kmdstats.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats.estimation.estimate import Estimate, estimate_at
from kmdstats.estimation.problem import Problem, Transform
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.sample import Sample
from kmdstats.formula.specification import Specification
from kmdstats.gram.exact import Dense
from kmdstats.partitioned.survey import Reader
from kmdstats.residuals.model import ResidualModel, Terms


@dataclass(frozen=True)
class Block:
    """A partition's rows: √w Z, √w and the conditioning values."""

    columns: Array
    root_weights: Array
    conditioning: Array

    def rows(self, rows: Array | slice) -> Block:
        return Block(self.columns[rows], self.root_weights[rows], self.conditioning[rows])


@dataclass(frozen=True)
class Layout:
    """How a partition becomes a `Block`; equal designs are stored once."""

    specification: Specification
    read: Reader

    def conditioning(self, part: pd.DataFrame) -> Array | None:
        sample = self.read(part)
        return self._evaluation(sample).conditioning() if len(sample) else None

    def _evaluation(self, sample: Sample) -> Evaluation:
        return Evaluation(self.specification, sample.columns, len(sample))

    def block(self, sample: Sample, mean_weight: float = 1.0) -> Block:
        evaluation = self._evaluation(sample)
        terms = evaluation.terms({})
        designs = {
            eq.design.names: X for eq, X in zip(self.specification.equations, terms.regressors)
        }
        columns = side_by_side([evaluation.controls(), *designs.values(), *terms.outcomes])
        roots = (
            np.ones(len(sample))
            if sample.weights is None
            else np.sqrt(sample.weights / mean_weight)
        )
        columns *= roots[:, None]
        return Block(columns, roots, evaluation.conditioning())

    def split(self, columns: Array) -> tuple[Array, Terms]:
        """The controls and the terms in columns laid out as by `block`."""
        equations = self.specification.equations
        designs = list(dict.fromkeys(equation.design.names for equation in equations))
        widths = [len(self.specification.controls.names), *map(len, designs)]
        controls, *matrices, outcomes = np.split(columns, np.cumsum(widths), axis=1)
        return controls, Terms(
            list(outcomes.T), [matrices[designs.index(eq.design.names)] for eq in equations]
        )


@dataclass(frozen=True)
class Compressed:
    """The triangle R, and Φ′√w Z as ``projected``."""

    layout: Layout
    triangle: Array
    projected: Array

    @cached_property
    def to_rows(self) -> Array:
        """R⁺, so that Q = √w Z R⁺; outcomes that add up to a constant make R singular."""
        lengths = nonzero_or_one(column_norms(self.triangle))
        return np.linalg.pinv(self.triangle / lengths, rcond=1e-13) / lengths[:, None]

    @cached_property
    def features(self) -> Array:
        """Φ′√w Q."""
        return self.projected @ self.to_rows

    def estimate(self, equation_roots: Array) -> Estimate:
        specification, none = self.layout.specification, np.empty(0)
        controls, terms = self.layout.split(self.triangle)
        sizes = tuple(X.shape[1] for X in terms.regressors)
        model = ResidualModel(
            lambda *_: terms, tuple(specification.model_names), sizes, none, none, none
        )
        transform = Transform.of(None, controls, specification.controls.names)
        gram = transform.wrap(Dense(self.features.T @ self.features))
        return estimate_at(Problem(model, transform, equation_roots, gram))
