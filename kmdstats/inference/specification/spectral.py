"""The test's limiting law Σλₖχ²₁: its p-value and its local power."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, symmetric_root
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.gram.features import Features
from kmdstats.inference.feature_sums import feature_covariance
from kmdstats.inference.resampling import LEVELS, Resampler, TestResult
from kmdstats.inference.specification.bootstrap import (
    observed_statistic,
    projected_quadratic,
    restored_residuals,
)
from kmdstats.inference.specification.mixture import SquaredNormals

#: The largest eigenproblem that is solved, as its time grows with the cube of this size.
MAX_FEATURES = 2_500
#: The number of draws that estimate the sum of the eigenvalues beyond a truncated factor.
TAIL_PROBES = 64


def leading_features(estimate: KernelEstimate) -> Features:
    """The Gram factor, cut short if an eigenproblem over all equations would be too large."""
    features = estimate.problem.gram.features()
    rank = MAX_FEATURES // len(estimate.expansion.slopes)
    return features if features.rank <= rank else features.leading(rank)


def feature_jacobian(estimate: KernelEstimate, features: Features) -> Array:
    """Φ′gₑ stacked over equations, (q r, k)."""
    return np.concatenate(features.project(estimate.expansion.basis) @ estimate.expansion.loadings)


def complement(jacobian: Array) -> Array:
    """An orthonormal basis of the feature directions that estimation does not use up."""
    return np.linalg.qr(jacobian, mode="complete")[0][:, jacobian.shape[1] :]


def projected(covariance: Array, jacobian: Array) -> Array:
    """The covariance of the features less their fit on the ``jacobian``."""
    used = np.linalg.qr(jacobian)[0]
    half = covariance - used @ (used.T @ covariance)
    return half - (half @ used) @ used.T


def null_law(covariance: Array, jacobian: Array, n: int) -> SquaredNormals:
    """Return the law Σλₖχ²₁ of T, where λ holds the eigenvalues of PΣP / n.

    Σ is the (q r, q r) ``covariance`` of Φ′ρ, and P projects off its (q r, k) ``jacobian``. The k
    eigenvalues that P sets to zero are dropped.
    """
    values = np.linalg.eigvalsh(projected(covariance, jacobian) / n)[jacobian.shape[1] :]
    return SquaredNormals(np.maximum(values, 0.0))


@dataclass(frozen=True)
class Spectrum:
    """T's law under the null, with the factor, and its covariance and Jacobian."""

    law: SquaredNormals
    features: Features
    covariance: Array
    jacobian: Array

    @classmethod
    def of(cls, estimate: KernelEstimate, dependence: Dependence) -> Spectrum:
        features = leading_features(estimate)
        residuals = restored_residuals(estimate, dependence)
        covariance = feature_covariance(features, residuals, dependence)
        jacobian = feature_jacobian(estimate, features)
        law = null_law(covariance, jacobian, estimate.n)
        spectrum = cls(law, features, covariance, jacobian)
        if features.complete or not dependence.has_multipliers:
            return spectrum
        # The many tiny eigenvalues beyond the factor add up to nearly a constant.
        signs = dependence.multipliers(np.random.default_rng(0), "rademacher", TAIL_PROBES)
        probes = [signs * column[:, None] for column in residuals.T]
        tail = float(spectrum._decompose(estimate, probes)[1].mean())
        return replace(spectrum, law=replace(law, shift=tail))

    @cached_property
    def directions(self) -> Array:
        """The feature direction that belongs to each of the law's weights."""
        free = complement(self.jacobian)
        return free @ np.linalg.eigh(free.T @ self.covariance @ free)[1]

    def _decompose(self, estimate: KernelEstimate, equations: list[Array]) -> tuple[Array, Array]:
        """v's coordinates along the directions, and what v′Kᵖv / n holds beyond them."""
        sums = np.concatenate([self.features.project(part) for part in equations])
        coordinates = self.directions.T @ sums / np.sqrt(estimate.n)
        whole = projected_quadratic(estimate, equations) / estimate.n
        return coordinates, whole - column_dots(coordinates, coordinates)

    def beyond(self, estimate: KernelEstimate) -> float:
        """The part of the statistic that the factor does not see."""
        equations = [column[:, None] for column in estimate.expansion.residuals.T]
        return float(self._decompose(estimate, equations)[1][0])

    def power(self, estimate: KernelEstimate, drift: Array, alpha: float) -> float:
        """The rejection probability when E[ρ | X] is the (n, q) ``drift`` / √n."""
        mean = estimate.problem.carried(drift) / np.sqrt(estimate.n)
        means, tail = self._decompose(estimate, [column[:, None] for column in mean.T])
        shifted = replace(self.law, means=means[:, 0], shift=self.law.shift + float(tail[0]))
        return shifted.sf(self.law.isf(alpha))


def spectral_result(statistic: float, law: SquaredNormals, resampler: Resampler) -> TestResult:
    """Compare ``statistic`` with ``law``; the draws serve only for display."""
    critical = {level: law.isf(level) for level in LEVELS}
    return TestResult(
        statistic, law.sf(statistic), critical, law.draw(resampler.rng, resampler.count)
    )


def spectral_test(estimate: KernelEstimate, resampler: Resampler, off_diagonal: bool) -> TestResult:
    """T against Σλₖχ²₁, with λ the eigenvalues of diag(ρ)Kᵖdiag(ρ) / n."""
    spectrum = Spectrum.of(estimate, resampler.dependence)
    law = spectrum.law
    n = estimate.n
    if not (spectrum.features.complete or resampler.dependence.has_multipliers):
        # What lies beyond the factor cannot be drawn, so the test is that of the factor's kernel.
        law = replace(law, shift=spectrum.beyond(estimate))
    if off_diagonal:
        law = SquaredNormals(
            law.weights * n / (n - 1), (law.shift * n - estimate.diagonal_form) / (n - 1)
        )
    return spectral_result(observed_statistic(estimate, off_diagonal), law, resampler)


def gaussian_features(covariance: Array, resampler: Resampler) -> Array:
    """(features, draws) from the normal law that multiplier sums over many rows follow."""
    return (
        symmetric_root(covariance)
        @ resampler.rng.standard_normal((resampler.count, len(covariance))).T
    )
