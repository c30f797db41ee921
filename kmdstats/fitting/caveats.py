"""What a reader must be told about a fit: each caveat is a warning and a line in the summary."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    InferenceWarning,
    KMDWarning,
    WeakInstrumentWarning,
    listing,
)
from kmdstats.estimation.estimate import Estimate
from kmdstats.fitting.solution import Solution
from kmdstats.inference.strength import WEAK
from kmdstats.options import FitOptions
from kmdstats.record import SampleRecord
from kmdstats.report.render import format_share

Caveat = tuple[str, type[KMDWarning]]
FEW_CLUSTERS = 30
CROWDED = 0.125  # parameters a row at which the paper's asymptotics visibly fail


def search_caveats(
    estimate: Estimate, theta_names: list[str], covariance: Array
) -> Iterator[Caveat]:
    """Reasons why the estimate is not a clear interior minimum."""
    convergence = estimate.convergence
    if not convergence.converged:
        yield (
            f"No convergence after {convergence.iterations} iterations, so the values shown are "
            "not estimates. Try other start values, bounds=, or a larger maxiter.",
            ConvergenceWarning,
        )
    for name, bound in convergence.on_bounds.items():
        yield (
            f"{name!r} is on its bound {bound:g}. It has no standard error, and the others treat "
            "it as known. Widen the bounds, or hold it with fixed=.",
            ConvergenceWarning,
        )
    found = np.array([estimate.params[name] for name in theta_names])
    variances = dict(zip(estimate.problem.model.names, covariance.diagonal()))
    for theta, is_lower in convergence.rivals:
        if ((theta - found) ** 2 <= [variances.get(name, 0.0) for name in theta_names]).all():
            continue  # within one standard error, so the intervals cover it
        where = ", ".join(f"{name} = {number:.4g}" for name, number in zip(theta_names, theta))
        verdict = "the objective falls lower still" if is_lower else "it fits about as well"
        yield (
            f"Rival minimum near {where}: {verdict}, and the standard errors ignore that. See "
            "plot_objective, and give bounds= to say which region you mean.",
            ConvergenceWarning,
        )
    if (error := estimate.expansion.derivative_error) > 1e-3:
        yield (
            f"The residuals are not smooth in the parameters (derivatives are good to only "
            f"{error:.0e}), so the standard errors are unreliable. Smooth any step, and compute "
            "in double precision.",
            ConvergenceWarning,
        )


def disorder(index: pd.Index) -> Iterator[str]:
    """HAC takes the rows to be in time order, which an index of dates can contradict."""
    for level in map(index.get_level_values, range(index.nlevels)):
        is_dated = (
            isinstance(level, pd.DatetimeIndex | pd.PeriodIndex) or level.inferred_type == "date"
        )
        if is_dated and not (level.is_monotonic_increasing or level.is_monotonic_decreasing):
            yield (
                "HAC takes the rows to be in time order, but the dates in their index are not "
                "sorted. Sort the data by date; in a panel, cluster by unit."
            )


def inference_caveats(
    solution: Solution, sample: SampleRecord, options: FitOptions
) -> Iterator[Caveat]:
    """Reasons to distrust the standard errors, or to know that the kernel was changed."""
    kernel = solution.kernel
    if weak := {name: value for name, value in (solution.strength or {}).items() if value < WEAK}:
        yield (
            f"Weak identification: the strength of {listing(weak, 3)} is under {WEAK:g} (lowest "
            f"{min(weak.values()):.1f}), so estimates may be biased, intervals too narrow and "
            "spec_test too eager. Move control variables to controls=, and use weak_iv_conf_set() "
            "or weak_iv_test().",
            WeakInstrumentWarning,
        )
    if sample.clusters and min(sample.clusters) < FEW_CLUSTERS:
        yield (
            f"Only {min(sample.clusters)} clusters: standard errors and tests can be too "
            "optimistic. Use use_t=True and treat them with caution.",
            InferenceWarning,
        )
    used = 1 - sample.df_resid / sample.nobs
    if options.cov_type == "HC0" and used > (0.05 if sample.absorbed else CROWDED):
        yield (
            f"Parameters and absorbed levels use {used:.0%} of the degrees of freedom, so HC0 "
            "standard errors are too small. Use cov_type='HC1' or clusters.",
            InferenceWarning,
        )
    if kernel is not None and kernel.truncated:
        yield (
            f"The kernel is truncated to rank {kernel.rank}, which keeps "
            f"{format_share(kernel.trace_share)} of its trace. Inference is valid for that kernel, "
            "but estimates may differ from the exact one's; approximation='none' gives those.",
            ApproximationWarning,
        )
