"""A linear model on n rows as the same model on m rows, where m counts its columns.

With √w Z = QR for Z = [controls, regressors, outcomes, instruments], every vector that the
estimator forms is Qv for some v. So it runs unchanged on the rows of R, with Q′KQ for K.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one
from kmdstats._utils.tolerances import SUM_ROUNDING
from kmdstats.estimation.kernel_estimate import KernelEstimate, estimate_at
from kmdstats.estimation.problem import Problem
from kmdstats.formula.evaluation import unstack
from kmdstats.formula.specification import Specification
from kmdstats.gram.exact import Dense
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.model import ResidualModel


@dataclass(frozen=True)
class Compressed:
    """The triangle R, and Φ′√w Z as ``projected``. The last ``extra`` columns are instruments."""

    specification: Specification
    triangle: Array
    projected: Array
    extra: int

    @cached_property
    def to_rows(self) -> Array:
        """R⁺, so that Q = √w Z R⁺; outcomes that add up to a constant make R singular."""
        lengths = nonzero_or_one(column_norms(self.triangle))
        return np.linalg.pinv(self.triangle / lengths, rcond=SUM_ROUNDING) / lengths[:, None]

    @cached_property
    def features(self) -> Array:
        """Φ′√w Q."""
        return self.projected @ self.to_rows

    def estimate(self, equation_roots: Array) -> KernelEstimate:
        """Return the KMD estimate on the m rows of R, whose (m, m) Gram matrix is Q′√w ΦΦ′√w Q."""
        specification = self.specification
        none = np.empty(0)
        controls, terms = unstack(specification, self.triangle[:, : -self.extra])
        sizes = tuple(X.shape[1] for X in terms.regressors)
        model = ResidualModel(
            lambda *_: terms, tuple(specification.model_names), sizes, none, none, none
        )
        transform = Transform.of(None, (), len(controls)).with_controls(*orthonormalise(controls))
        gram = Dense(self.features.T @ self.features)
        return estimate_at(Problem(model, transform, equation_roots).with_gram(gram))
