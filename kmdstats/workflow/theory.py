"""Inference about a wrong model: how far it is from holding, and the power to see that."""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import UnsupportedError
from kmdstats.inference.bootstrap import nothing_to_test
from kmdstats.inference.covariance import objective_variance
from kmdstats.inference.spectral import Spectrum
from kmdstats.report.record import Record
from kmdstats.workflow.fit import Fit, require_fixed_kernel
from kmdstats.workflow.testing import require_testable


def objective_interval(fit: Fit, record: Record, critical: float) -> tuple[float, float]:
    """Q ± ``critical`` standard errors, cut off at zero."""
    require_fixed_kernel(fit.dataset, "objective_conf_int")
    if not record.converged:
        raise UnsupportedError(
            "The fit did not converge, so its objective is no minimum. Refit it."
        )
    n, off_diagonal = record.sample.nobs, fit.options.statistic == "U"
    estimate = fit.estimate_of(fit.problem.off_diagonal) if off_diagonal else fit.estimate
    margin = critical * np.sqrt(objective_variance(estimate, fit.dependence))
    ends = (estimate.quadratic_form + np.array([-margin, margin])) / (n * (n - off_diagonal))
    return max(float(ends[0]), 0.0), max(float(ends[1]), 0.0)


def local_power(fit: Fit, record: Record, drift: Array, alpha: float) -> float:
    require_testable(fit, record)
    if reason := nothing_to_test(fit.estimate):
        raise UnsupportedError(f"There is no test to have power: {reason}.")
    return Spectrum.of(fit.estimate, fit.dependence).power(fit.estimate, drift, alpha)
