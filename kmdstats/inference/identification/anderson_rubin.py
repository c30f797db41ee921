"""Anderson and Rubin's (1949) test as a Wald test on the reduced form, and its exact inversion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvals

from kmdstats._utils.arrays import Array
from kmdstats.inference.identification.null_imposed import Intervals, accepted_runs
from kmdstats.inference.wald import wald

#: A root of the boundary's polynomial counts as real if its imaginary part is this small beside it.
#: A false one does no harm, since every piece between two roots is tested.
NEARLY_REAL = 1e-6


@dataclass(frozen=True)
class ReducedForms:
    """The coefficients on L instruments of the residuals and of their slopes in p parameters.

    ``moments`` is (1 + p, L), and ``covariance`` is (1 + p, L, 1 + p, L). At a step t from where
    the residuals stand, the coefficients are m(t) = m₀ + Σ tⱼmⱼ.
    """

    moments: Array
    covariance: Array

    @property
    def count(self) -> int:
        return self.moments.shape[1]

    def statistic(self, step: Array | float) -> float:
        """m(t)′V(t)⁻¹m(t); NaN if V(t) is not positive."""
        mix = np.append(1.0, step)
        return wald(mix @ self.moments, np.einsum("a,aibj,b->ij", mix, self.covariance, mix))

    def accepted(self, critical: float) -> Intervals:
        """For one parameter, the steps whose statistic is at most ``critical``, or undefined.

        The statistic can cross that value only where c·V(t) − m(t)m(t)′ is singular, and become
        undefined only where V(t) is. Both are quadratic eigenvalue problems in t.
        """
        squares = np.multiply.outer(self.moments, self.moments)
        forms = (critical * self.covariance - squares, self.covariance)
        roots = np.unique(np.concatenate([[0.0], *map(_singular_points, forms)]))
        inner = np.r_[2 * roots[0] - 1, (roots[:-1] + roots[1:]) / 2, 2 * roots[-1] + 1]
        is_accepted = np.array([not self.statistic(t) > critical for t in inner])
        return accepted_runs(is_accepted, np.r_[-np.inf, roots, np.inf])


def _singular_points(form: Array) -> Array:
    """The real t at which F₀₀ + t(F₀₁ + F₁₀) + t²F₁₁ is singular, for a (2, L, 2, L) ``form``."""
    form = form / np.abs(form).max()
    identity = np.eye(form.shape[1])
    zero = 0 * identity
    left = np.block([[zero, identity], [-form[0, :, 0], -form[0, :, 1] - form[1, :, 0]]])
    roots = eigvals(left, np.block([[identity, zero], [zero, form[1, :, 1]]]))
    roots = roots[np.isfinite(roots)]
    return roots.real[np.abs(roots.imag) <= NEARLY_REAL * (1 + np.abs(roots))]
