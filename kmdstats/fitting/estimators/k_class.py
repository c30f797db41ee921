"""LIML and Fuller's estimator, with the instruments (I − κM)X for the annihilator M of Z."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.errors import IdentificationError, UnsupportedError
from kmdstats.estimation.estimate import Estimate, contract
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.estimators.base import Estimator, require_within_bounds
from kmdstats.fitting.estimators.two_stage import TwoStage
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task


@dataclass(frozen=True)
class KClassEstimate(Estimate):
    """As in ivreg2 and linearmodels, robust scores use the instruments of ``two_stage``."""

    two_stage: KernelEstimate

    def scores(self, residuals: Array | None = None) -> Array:
        residuals = self.score_residuals if residuals is None else residuals
        return contract(self.two_stage.instruments, self.mixing, residuals)

    def scores_through_instruments(self, residuals: Array) -> Array:
        return self.two_stage.scores_through_instruments(residuals)

    def instrument_products(self) -> Array:
        """X′(I − κM)X, which makes the classical covariance σ² times its inverse."""
        products = self.instruments.T @ self.expansion.basis
        return (products + products.T) / 2


def _liml_kappa(two_stage: KernelEstimate) -> float:
    """The least ‖ρ‖² / ‖Mρ‖² over the parameters, from the eigenvalues of P on [X, ρ]."""
    expansion = two_stage.expansion
    columns = side_by_side([expansion.basis, expansion.residuals])
    projected = side_by_side([two_stage.instruments, two_stage.smoothed_residuals])
    whitening = np.linalg.inv(np.linalg.qr(columns, mode="r"))
    explained = np.linalg.eigvalsh(whitening.T @ (columns.T @ projected) @ whitening)[0]
    return float(1 / (1 - max(explained, 0.0)))


class Liml(Estimator):
    """Limited-information maximum likelihood (Anderson and Rubin 1949)."""

    name = "liml"
    label = "LIML"
    title = "Limited-Information Maximum Likelihood Results"
    instruments = "those of 2SLS, corrected for the bias of having many"
    has_linear_instruments = True
    is_compared = False
    #: κ is LIML's, less this over the first stage's residual degrees of freedom.
    constant = 0.0

    def solve(self, task: Task) -> Solution:
        dataset = task.dataset
        if len(dataset.model.sizes) > 1 or not dataset.model.is_linear():
            raise self._refusal()
        linear = TwoStage().solution(task)
        first = linear.estimate
        assert isinstance(first, KernelEstimate)
        if first.expansion.is_exact_fit:
            return linear
        transform = dataset.transform
        used = first.problem.gram.mean_diagonal() * first.n
        used += transform.annihilator.n_columns + transform.n_absorbed
        kappa = _liml_kappa(first) - self.constant / (first.n - used)

        expansion = first.expansion
        instruments = (1 - kappa) * expansion.basis + kappa * first.instruments
        (loadings,) = expansion.loadings
        jacobian = loadings.T @ (instruments.T @ expansion.basis) @ loadings
        if np.linalg.eigvalsh(jacobian)[0] <= 0:
            raise IdentificationError(
                f"{self.label} has no finite estimate, as the instruments say nothing about some "
                "regressor. Use estimator='fuller', and report weak_iv_conf_set()."
            )
        bread = np.linalg.inv(jacobian)
        step = -bread @ loadings.T @ (instruments.T @ expansion.residuals[:, 0])
        estimate = KClassEstimate(
            first.problem,
            expansion.moved(step),
            instruments,
            expansion.loadings,
            bread,
            first.convergence,
            first,
        )
        require_within_bounds(estimate, self.label)
        return replace(
            linear,
            estimate=estimate,
            strength={name: replace(each, bias=0.0) for name, each in linear.strength.items()},
            details=linear.details | {"Kappa": f"{kappa:.6f}"},
        )

    def solve_index(self, task: Task) -> Solution:
        raise self._refusal()

    def _refusal(self) -> UnsupportedError:
        return UnsupportedError(
            f"estimator={self.name!r} is for one linear equation. With many instruments, use "
            "estimator='efficient', which serves every model."
        )


class Fuller(Liml):
    """Fuller's (1977) estimator with the constant 1, which unlike LIML has finite moments."""

    name = "fuller"
    label = "Fuller"
    title = "Fuller's Modified LIML Results"
    instruments = "those of LIML, moved slightly toward OLS"
    constant = 1.0
