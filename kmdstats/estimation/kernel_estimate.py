"""An expansion together with its products with K: all that inference needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, evenly_spaced, side_by_side
from kmdstats.errors import IdentificationError, listing
from kmdstats.estimation.estimate import Convergence, Estimate, contract
from kmdstats.estimation.expansion import Expansion, expand
from kmdstats.estimation.problem import KernelProblem
from kmdstats.gram.wrappers import OffDiagonal

#: This many rows give the null mean to a few percent, which is enough for an accuracy check.
SAMPLED_ROWS = 2_000
#: With fewer rows than this, sampling saves too little.
MIN_ROWS_TO_SAMPLE = 5 * SAMPLED_ROWS
#: The null mean is a difference. Under this share of its first term, sampling error swamps it.
MIN_SAMPLED_SHARE = 1e-2
#: An eigenvalue of the whitened g′Kg under this share of the largest is rounding error.
SINGULAR_EIGENVALUE = 1e-12
#: The largest counts as at least this share of n, so that a matrix of pure rounding is singular.
MIN_SCALE_PER_ROW = 1e-3
#: An error names the parameters whose part in the null space is over this share of the largest.
INVOLVED_SHARE = 1e-4


class SingularMomentsError(IdentificationError):
    """g′Kg is singular although g is not: the fault lies with K."""


@dataclass(frozen=True)
class KernelEstimate(Estimate):
    """The estimate with instruments G = Kg, and Kρ as ``smoothed_residuals``.

    ``instruments`` is K times the expansion's basis, and ``mixing`` its loadings.
    """

    problem: KernelProblem
    smoothed_residuals: Array

    @property
    def quadratic_form(self) -> float:
        """ρ′Kρ."""
        return float(np.sum(self.expansion.residuals * self.smoothed_residuals))

    @property
    def pairs(self) -> int:
        """How many pairs of rows Q averages over: n², or n(n − 1) without the diagonal."""
        if isinstance(self.problem.gram, OffDiagonal):
            return self.n * (self.n - 1)
        return self.n * self.n

    @property
    def projected_form(self) -> float:
        """ρ′Kᵖρ = ρ′Kρ − ρ′G(g′Kg)⁻¹G′ρ, which equals ρ′Kρ at the minimum."""
        gradient = self.moments(self.expansion.residuals)
        return self.quadratic_form - float(gradient @ self.bread @ gradient)

    @cached_property
    def score_products(self) -> Array:
        """Σᵢ Gᵢ′ρᵢρᵢ′Gᵢ."""
        scores = self.scores()
        return scores.T @ scores

    @cached_property
    def diagonal_form(self) -> float:
        """Σᵢ Kᵢᵢρᵢ′ρᵢ."""
        return float(np.sum(self.problem.gram.diagonal() @ self.expansion.residuals**2))

    @property
    def null_mean(self) -> float:
        """Σᵢ ρᵢ′Kᵖᵢᵢρᵢ: the mean of ρ′Kᵖρ if the model holds and rows are independent."""
        return self.diagonal_form - float(np.sum(self.bread * self.score_products))

    @cached_property
    def sampled_null_mean(self) -> float | None:
        """`null_mean` estimated from a sample of rows; None where the exact one must be used."""
        if self.n < MIN_ROWS_TO_SAMPLE:
            return None
        rows = evenly_spaced(self.n, SAMPLED_ROWS)
        residuals = self.expansion.residuals[rows]
        diagonal_form = float(np.sum(self.problem.gram.diagonal_at(rows) @ residuals**2))
        scores = contract(self.instruments[rows], self.mixing, residuals)
        null_mean = diagonal_form - float(np.sum(self.bread * (scores.T @ scores)))
        is_clear = null_mean > MIN_SAMPLED_SHARE * diagonal_form
        return null_mean * self.n / SAMPLED_ROWS if is_clear else None

    def scores_through_instruments(self, residuals: Array) -> Array:
        """gᵢ′(Kρ)ᵢ; a projection's own sampling error takes Gᵢ′(Kρ)ᵢ off, as in Lee (2018)."""
        gram = self.problem.gram
        is_own = residuals is self.expansion.residuals
        smoothed = self.smoothed_residuals if is_own else gram.apply(residuals)
        slopes = self.expansion.basis - gram.is_projection * self.instruments
        return contract(slopes, self.expansion.loadings, smoothed)

    def with_residuals(self, residuals: Array) -> KernelEstimate:
        expansion = replace(self.expansion, residuals=residuals)
        smoothed = self.problem.gram.apply(residuals)
        return replace(self, expansion=expansion, smoothed_residuals=smoothed)

    def minimised(self) -> KernelEstimate:
        """Take the Newton step −(g′Kg)⁻¹g′Kρ, which for a linear model reaches the minimum."""
        step = -self.bread @ self.moments(self.expansion.residuals)
        smoothed = self.smoothed_residuals + self.instruments @ self.expansion.shift(step)
        return replace(self, expansion=self.expansion.moved(step), smoothed_residuals=smoothed)


def estimate_at(
    problem: KernelProblem, params: Array | None = None, convergence: Convergence | None = None
) -> KernelEstimate:
    """The estimate at ``params``, or the minimum of a linear model; one product with K."""
    expansion = expand(problem, params)
    m = expansion.basis.shape[1]
    loadings = expansion.loadings
    smoothed = problem.gram.apply(side_by_side([expansion.basis, expansion.residuals]))
    cross = expansion.basis.T @ smoothed[:, :m]
    delta = np.sum(loadings.transpose(0, 2, 1) @ cross @ loadings, axis=0)
    bread = _invert(delta, expansion, problem)
    estimate = KernelEstimate(
        problem,
        expansion,
        smoothed[:, :m],
        loadings,
        bread,
        convergence or Convergence(),
        smoothed[:, m:],
    )
    return estimate.minimised() if params is None else estimate


def _invert(delta: Array, expansion: Expansion, problem: KernelProblem) -> Array:
    """The inverse of the whitened (k, k) Δ = g′Kg, which must be positive definite."""
    values, vectors = np.linalg.eigh((delta + delta.T) / 2)
    floor = SINGULAR_EIGENVALUE * max(values.max(initial=0.0), MIN_SCALE_PER_ROW * problem.gram.n)
    if (values > floor).all():
        return (vectors / values) @ vectors.T
    # Scaling by the Jacobian's column lengths makes the shares free of the parameters' units.
    sizes = np.sqrt(np.sum(expansion.slopes**2, axis=(0, 1)))
    shares = column_norms((expansion.to_params @ vectors[:, values <= floor]).T) * sizes
    names = listing(np.array(problem.model.names)[shares > INVOLVED_SHARE * shares.max()], 10)
    if values[0] < -floor:
        raise IdentificationError(
            f"Without its diagonal the objective has no minimum in {names}: the conditioning "
            "variables say too little about them. Use statistic='V'."
        )
    raise SingularMomentsError(
        f"Not identified: {names}. The conditioning variables have fewer distinct values than "
        "these parameters need, are absorbed by the controls, or are seen through too low a "
        "rank. Add a conditioning variable or remove a regressor."
    )
