"""Learn the first stages and the variances of a model, and make instruments of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, ones_beside, side_by_side
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.efficient.blocks import feature_blocks
from kmdstats.estimation.efficient.first_stage import FirstStage, learn_first_stage
from kmdstats.estimation.efficient.propensity import propensity_curves
from kmdstats.estimation.efficient.smoother import Smoother
from kmdstats.estimation.efficient.variances import variance_weights
from kmdstats.estimation.expansion import Expansion
from kmdstats.estimation.linear_terms import LinearTerms
from kmdstats.estimation.problem import Problem
from kmdstats.estimation.projection import independent_span
from kmdstats.kernels.space import Space
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.partialling.transform import Transform

#: Budget shares that add up to one make the equations' correlation matrix singular.
CORRELATION_RIDGE = 1e-3

#: For each equation, its first stage; None if it has no endogenous regressor.
Stages = list[FirstStage | None]


@dataclass(frozen=True)
class Learner:
    """Learns from the Jacobian in ``expansion``, whose ``exogenous`` columns need no learning.

    ``covariates`` are the regressors that count as controls, and ``indices`` further variables to
    take functions of.
    """

    problem: Problem
    expansion: Expansion
    exogenous: Array
    terms: LinearTerms
    space: Space
    covariates: Array
    indices: Array
    dependence: Dependence

    @cached_property
    def _smoother(self) -> Smoother:
        transform = self.problem.transform
        blocks = feature_blocks(self.terms, self.space, self.indices, transform.root_weights)
        return Smoother.of(blocks, transform.annihilator, self.dependence)

    @cached_property
    def curves(self) -> Array:
        """The propensity curves, which a curved or weighted instrument is made free of."""
        expansion = self.expansion
        transform = self.problem.transform
        known = expansion.basis @ np.hstack(list(expansion.slopes[:, :, self.exogenous]))
        exogenous = independent_span(transform.unweigh(known), transform)
        return propensity_curves(self.terms.numbers, self.covariates, transform, exogenous)

    def first_stages(self, may_curve: bool = True) -> tuple[list[Array], Stages]:
        """For each equation, E[g | X] as (n, k), and what was learned for it."""
        expected = []
        stages: Stages = []
        learned: dict[bytes, FirstStage] = {}
        for slopes, root in zip(self.expansion.slopes, self.problem.equation_roots):
            jacobian = self.expansion.basis @ slopes
            enters = slopes.any(axis=0)
            unknown = enters & ~self.exogenous
            stage = None
            if unknown.any():
                known = orthonormalise(jacobian[:, enters & self.exogenous])[0]
                # Equations with the same regressors share their first stage.
                key = (slopes[:, enters] / root).astype(np.float32).tobytes()
                if key not in learned:
                    smoother = self._smoother.without(known)
                    targets = jacobian[:, unknown] / root
                    learned[key] = learn_first_stage(
                        smoother, lambda: self.curves, targets, may_curve
                    )
                stage = learned[key]
                explained = known @ (known.T @ jacobian[:, unknown])
                jacobian[:, unknown] = explained + root * stage.predictions
            expected.append(jacobian)
            stages.append(stage)
        return expected, stages

    def indirect_scores(self, stages: Stages, residuals: Array) -> Array:
        """`FirstStage.indirect_scores` as (n, k), for (n, q) weighted ``residuals``."""
        total = np.zeros_like(residuals, shape=(len(residuals), len(self.exogenous)))
        for e, stage in enumerate(stages):
            if stage is not None:
                unknown = self.expansion.slopes[e].any(axis=0) & ~self.exogenous
                root = self.problem.equation_roots[e]
                total[:, unknown] += root * stage.indirect_scores(residuals[:, [e]])
        return total

    def weights(self, residuals: Array) -> list[Array | None]:
        """Each equation's variance weights, from its column of the (n, q) ``residuals``."""
        transform = self.problem.transform
        known = np.hstack([ones_beside(residuals), self.covariates])
        smoother = self._smoother.without(independent_span(known, transform))
        return [variance_weights(smoother, transform, column[:, None]) for column in residuals.T]

    def _reweighted(self, weights: Array) -> Transform:
        """The transform under sampling weights times ``weights``, with the curves as controls."""
        transform = self.problem.transform
        controls = transform.unweigh(np.hstack([transform.annihilator.basis, self.curves]))
        within = transform.reweighted(weights)
        return within.with_controls(*orthonormalise(within(controls)))

    def weighted(
        self, expected: list[Array], residuals: Array, weights: list[Array | None]
    ) -> list[Array]:
        """Var(ρ | X)⁻¹ times the ``expected`` Jacobian, with a constant correlation of equations.

        Each equation's columns are first partialled under its own ``weights``, so that the
        instruments stay orthogonal to the controls.
        """
        transform = self.problem.transform
        q = len(expected)
        roots = [1.0 if w is None else np.sqrt(w / w.mean())[:, None] for w in weights]
        standardised = side_by_side([residuals[:, [e]] * roots[e] for e in range(q)])
        lengths = nonzero_or_one(column_norms(standardised))
        correlation = (standardised / lengths).T @ (standardised / lengths)
        inverse = np.linalg.inv(correlation + CORRELATION_RIDGE * np.eye(q))
        precision = inverse / lengths / lengths[:, None]
        scaled = [
            columns if w is None else self._reweighted(w)(transform.unweigh(columns))
            for columns, w in zip(expected, weights)
        ]
        mixed = [
            root * reduce(np.add, map(np.multiply, row, scaled))
            for root, row in zip(roots, precision)
        ]
        if q == 1 or all(w is None for w in weights):
            return mixed
        return [transform.annihilator.including(self.curves)(columns) for columns in mixed]
