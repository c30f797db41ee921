"""Hansen's J for an estimate whose Gram matrix is a projection on finitely many instruments."""

from __future__ import annotations

import numpy as np

from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.inference.feature_sums import feature_covariance
from kmdstats.inference.specification.spectral import complement, feature_jacobian
from kmdstats.inference.wald import wald


def hansen_j(estimate: KernelEstimate, dependence: Dependence) -> tuple[float, int]:
    """The minimum of m′S⁻¹m after a second GMM step, and its degrees of freedom.

    S is the covariance of the moments m at the estimate. With C the complement of their
    Jacobian, that minimum is m′C(C′SC)⁻¹C′m, exactly so in a linear model.
    """
    features = estimate.problem.gram.features()
    residuals = estimate.expansion.residuals
    spare = complement(feature_jacobian(estimate, features))
    if not 0 < spare.shape[1] < min(dependence.clusters, default=np.inf):
        return np.nan, spare.shape[1]
    covariance = spare.T @ feature_covariance(features, residuals, dependence) @ spare
    return wald(features.project(residuals).T.ravel() @ spare, covariance), spare.shape[1]
