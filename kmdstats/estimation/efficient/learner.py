"""Learn the first stages and the variances of a model, and make instruments of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, side_by_side
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.dictionary import LinearTerms
from kmdstats.estimation.efficient.blocks import feature_blocks
from kmdstats.estimation.efficient.first_stage import FirstStage, learn_first_stage
from kmdstats.estimation.efficient.shield import shield_columns
from kmdstats.estimation.efficient.smoother import Smoother
from kmdstats.estimation.efficient.variances import variance_weights
from kmdstats.estimation.expansion import Expansion
from kmdstats.estimation.problem import Problem
from kmdstats.estimation.projection import independent_span
from kmdstats.kernels.space import Space
from kmdstats.partialling.transform import Transform


@dataclass(frozen=True)
class Learner:
    """Learns from the Jacobian in ``expansion``, whose ``exogenous`` columns need no learning.

    ``covariates`` are the regressors that are shielded like
    controls, and ``indices`` further variables to take functions of.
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
    def shield(self) -> Array:
        expansion, transform = self.expansion, self.problem.transform
        known = expansion.basis @ np.hstack(list(expansion.slopes[:, :, self.exogenous]))
        exogenous = independent_span(transform.unweigh(known), transform)
        return shield_columns(self.terms.numbers, self.covariates, transform, exogenous)

    def first_stages(self, may_curve: bool = True) -> tuple[list[Array], list[FirstStage | None]]:
        """For each equation, E[g | X] as (n, k), and what was learned for it."""
        expected, stages, seen = [], list[FirstStage | None](), dict[bytes, FirstStage]()
        for slopes, root in zip(self.expansion.slopes, self.problem.equation_roots):
            jacobian, enters = self.expansion.basis @ slopes, slopes.any(axis=0)
            known, unknown = enters & self.exogenous, enters & ~self.exogenous
            stage = None
            if unknown.any():
                own = np.linalg.qr(jacobian[:, known])[0]
                key = (slopes[:, enters] / root).astype(np.float32).tobytes()  # shared regressors
                if key not in seen:
                    smoother, targets = self._smoother.without(own), jacobian[:, unknown] / root
                    seen[key] = learn_first_stage(smoother, lambda: self.shield, targets, may_curve)
                stage = seen[key]
                jacobian[:, unknown] = (
                    own @ (own.T @ jacobian[:, unknown]) + root * stage.predictions
                )
            expected.append(jacobian)
            stages.append(stage)
        return expected, stages

    def echo(self, stages: list[FirstStage | None], residuals: list[Array]) -> Array:
        """`LearnedEstimate.echo`, for (n, 1) ``residuals`` weighted like the instruments."""
        total = np.zeros((len(residuals[0]), len(self.exogenous)))
        for stage, slopes, root, own in zip(
            stages, self.expansion.slopes, self.problem.equation_roots, residuals
        ):
            if stage is not None:
                total[:, slopes.any(axis=0) & ~self.exogenous] += root * stage.echo(own) / 2
        return total

    def weights(self, residuals: Array) -> list[Array | None]:
        """Each equation's variance weights."""
        transform = self.problem.transform
        known = np.hstack([np.ones((len(residuals), 1)), self.covariates])
        smoother = self._smoother.without(independent_span(known, transform))
        return [variance_weights(smoother, transform, column[:, None]) for column in residuals.T]

    def _reweighted(self, weights: Array) -> Transform:
        """The transform under sampling weights times ``weights``, with the shield as a control."""
        transform = self.problem.transform
        effects, plain = (
            transform.annihilator.effects,
            transform.unweigh(np.hstack([transform.annihilator.basis, self.shield])),
        )
        both = transform.weigh(transform.weigh(weights[:, None]))[:, 0]
        within = Transform.of(both, [] if effects is None else effects.effects, len(weights))
        return within.with_controls(*np.linalg.qr(within(plain)))

    def instruments(
        self, expected: list[Array], residuals: Array, weights: list[Array | None]
    ) -> list[Array]:
        """Var(ρ | X)⁻¹ E[g | X], with a constant correlation between the equations."""
        transform, q = self.problem.transform, len(expected)
        roots = [1.0 if w is None else np.sqrt(w / w.mean())[:, None] for w in weights]
        standardised = side_by_side([residuals[:, [e]] * roots[e] for e in range(q)])
        lengths = nonzero_or_one(column_norms(standardised))
        correlation = (standardised / lengths).T @ (standardised / lengths)
        # Budget shares that add up to one make the correlation matrix singular.
        precision = np.linalg.inv(correlation + 1e-3 * np.eye(q)) / lengths / lengths[:, None]
        scaled = [
            columns if w is None else self._reweighted(w)(transform.unweigh(columns))
            for columns, w in zip(expected, weights)
        ]
        mixed = [roots[e] * np.tensordot(precision[e], scaled, 1) for e in range(q)]
        if q == 1 or all(w is None for w in weights):
            return mixed
        return [transform.annihilator.including(self.shield)(columns) for columns in mixed]
