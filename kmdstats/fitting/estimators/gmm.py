"""Two-step GMM on the linear instruments, weighted by the fit's own covariance type."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import stats

from kmdstats._utils.arrays import Array
from kmdstats._utils.tolerances import SOLVE_ROUNDING
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.estimate import contract
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import Projection, WeightedMoments
from kmdstats.fitting.estimators.base import Estimator
from kmdstats.fitting.estimators.two_stage import TwoStage, projection
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.formula.link import family_of
from kmdstats.formula.specification import Specification
from kmdstats.inference.feature_sums import feature_covariance
from kmdstats.inference.specification.overidentification import hansen_j
from kmdstats.options import FitOptions
from kmdstats.residuals.families import Quantile


@dataclass(frozen=True)
class GmmEstimate(KernelEstimate):
    """Scores keep the first step's residuals, so that the covariance is (G′S⁻¹G)⁻¹ as in ivreg2."""

    first_residuals: Array
    projection: Projection

    @property
    def score_residuals(self) -> Array:
        return self.first_residuals

    def scores_through_instruments(self, residuals: Array) -> Array:
        """Only the first stage's noise counts, as for 2SLS. The weights are taken as given."""
        expansion = self.expansion
        noise = expansion.basis - self.projection.apply(expansion.basis)
        return contract(noise, expansion.loadings, self.problem.gram.apply(residuals))

    def with_residuals(self, residuals: Array) -> GmmEstimate:
        moved = super().with_residuals(residuals)
        assert isinstance(moved, GmmEstimate)
        return replace(moved, first_residuals=residuals)


class Gmm(Estimator):
    """Minimises m′S⁻¹m for the moments m = Z̃′ρ, with their covariance S at 2SLS (Hansen 1982)."""

    name = "gmm"
    label = "GMM"
    title = "Two-Step GMM Results"
    instruments = "those of 2SLS, weighted by the inverse covariance of their moments"
    has_linear_instruments = True
    is_compared = False

    def solve(self, task: Task) -> Solution:
        if len(task.dataset.model.sizes) > 1:
            raise UnsupportedError(
                "estimator='gmm' is for one equation. Fit each on its own, or use "
                "estimator='efficient', which weights a system's equations."
            )
        linear = TwoStage().solution(task)
        first = linear.estimate
        assert isinstance(first, KernelEstimate)
        gram = projection(task.dataset)
        is_just_identified = gram.rank == len(first.bread)
        is_classical = task.options.covariance.pooled_meat is not None
        has_residuals = first.convergence.converged and not first.expansion.is_exact_fit
        if is_just_identified or is_classical or not has_residuals:
            return linear  # the weights would change nothing, or cannot be estimated

        features = first.problem.gram.features()
        covariance = feature_covariance(features, first.expansion.residuals, task.dependence)
        values, vectors = np.linalg.eigh(covariance)
        if values[0] <= SOLVE_ROUNDING * values[-1]:
            raise UnsupportedError(
                f"GMM needs a positive covariance of its {gram.rank} moments, and this one is not, "
                "as with fewer clusters than instruments. Move covariates to controls=, or use "
                "estimator='2sls' or 'efficient'."
            )
        second = task.minimise_with(
            WeightedMoments(gram, vectors * np.sqrt(values.mean() / values))
        )
        if second.problem.tangent is None:
            parts = {each.name: getattr(second, each.name) for each in fields(second)}
            second = GmmEstimate(
                **parts, first_residuals=first.expansion.residuals, projection=gram
            )
        statistic, df = hansen_j(first, task.dependence)
        details = {"Hansen J": f"{statistic:.4f}, p = {stats.chi2.sf(statistic, df):.3g}"}
        return replace(linear, estimate=second, details=linear.details | details)

    def solve_index(self, task: Task) -> Solution:
        return self.solve(task)

    def headings(self, specification: Specification, options: FitOptions) -> tuple[str, str]:
        if specification.link is None:
            return self.label, self.title
        return f"GMM {(family_of(specification.link) or Quantile).label}", self.title
