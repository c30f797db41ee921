"""What a reader must be told about a fit: each caveat is a warning and a line in the summary."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.time import dated_levels
from kmdstats.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    InferenceWarning,
    listing,
)
from kmdstats.estimation.estimate import Estimate
from kmdstats.fitting.solution import Caveat, Solution
from kmdstats.fitting.source import Findings
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.options import FitOptions
from kmdstats.record import SampleRecord
from kmdstats.report.render import format_share

#: Effective clusters under which the plain sandwich, and the jackknife, cover too seldom.
FEW_CLUSTERS, FEW_FOR_JACKKNIFE = 12.0, 4.0
SHORTFALL = 1.25  # of a variance, at which a 95% interval covers 92%
CROWDED = 0.125  # parameters a row at which the paper's asymptotics visibly fail
#: What to do about no convergence and about a rival minimum, with and without start values.
STEERED = (
    "Try other start values, bounds=, or a larger maxiter.",
    "See plot_objective, and give bounds= to say which region you mean.",
)
UNSTEERED = (
    "The instruments may be too weak for a solution to exist, or a given smoothing= too small. "
    "Report weak_iv_conf_set().",
    "See plot_objective, and report weak_iv_conf_set().",
)


def search_caveats(
    estimate: Estimate, theta_names: list[str], covariance: Array, advice: tuple[str, str]
) -> Iterator[Caveat]:
    """Reasons why the estimate is not a clear interior minimum."""
    convergence = estimate.convergence
    if not convergence.converged:
        yield Caveat(
            "no convergence",
            f"No convergence after {convergence.iterations} iterations, so the values shown are "
            f"not estimates. {advice[0]}",
            ConvergenceWarning,
        )
    for name, bound in convergence.on_bounds.items():
        yield Caveat(
            "on bound",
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
        yield Caveat(
            "rival minimum",
            f"Rival minimum near {where}: {verdict}, and the standard errors ignore that. "
            + advice[1],
            ConvergenceWarning,
        )
    if (error := estimate.expansion.derivative_error) > 1e-3:
        yield Caveat(
            "not smooth",
            f"The residuals are not smooth in the parameters (derivatives are good to only "
            f"{error:.0e}), so the standard errors are unreliable. Smooth any step, and compute "
            "in double precision.",
            ConvergenceWarning,
        )


def disorder(index: pd.Index) -> Iterator[str]:
    """HAC takes the rows to be in time order, which an index of dates can contradict."""
    for level in dated_levels(index):
        if not (level.is_monotonic_increasing or level.is_monotonic_decreasing):
            yield (
                "HAC takes the rows to be in time order, but the dates in their index are not "
                "sorted. Give the model time=, and in a panel unit=."
            )


def _cluster_remedy(findings: Findings, options: FitOptions, fewest: float) -> str:
    kind = COVARIANCES[options.cov_type]
    if fewest < 1.5:
        return "No method mends an estimate that rests on just one."
    if kind.pools_units:
        return "This covariance needs a long series; if the units are independent, cluster by them."
    if findings.persistence is not None:
        return "Treat them with caution."
    if kind.is_jackknife:
        return "Report wild_test() too, and treat both with caution."
    if kind.fixed_kernel:
        return "Treat them with caution; in a correct model, wild_test() is a remedy."
    remedy = "cov_type='HC3'"
    if findings.clusters:
        remedy = "wild_test() or cov_type='cluster-crv3' with use_t=True"
    if len(findings.clusters) == 2:
        return f"Cluster one way, by the coarser of the two, and use {remedy}."
    if findings.task is None:
        return f"Fit the rows in memory, and use {remedy}."
    return f"Use {remedy}."


def dependence_caveats(
    findings: Findings, options: FitOptions, intercepts: list[str]
) -> Iterator[Caveat]:
    """Slopes whose variance rests on few clusters or rows, or on too few lags."""
    estimate, persistence = findings.solution.estimate, findings.persistence
    names = estimate.problem.model.names
    if estimate.expansion.is_exact_fit or not estimate.convergence.converged:
        return
    slopes = [j for j, name in enumerate(names) if name not in intercepts]
    judged = slopes or range(len(names))
    limit = FEW_FOR_JACKKNIFE if COVARIANCES[options.cov_type].is_jackknife else FEW_CLUSTERS
    counts = {names[j]: findings.effective_clusters[j] for j in judged}
    if few := {name: count for name, count in counts.items() if count < limit}:
        periods = findings.meats[0].clusters
        kind = "clusters" if findings.clusters else "periods" if periods else "rows"
        whole, fewest = min(findings.clusters or [periods or findings.n]), min(few.values())
        yield Caveat.headed(
            f"Few effective {kind}",
            f"as few as {fewest:.1f} of {whole:,} for "
            f"{listing(few, 3)}, so their intervals and tests are too optimistic. "
            + _cluster_remedy(findings, options, fewest),
            InferenceWarning,
        )
    if persistence is not None and not options.chooses_lags:
        ratios = {names[j]: persistence.shortfall[j] for j in judged}
        if short := {name: ratio for name, ratio in ratios.items() if ratio > SHORTFALL}:
            can_choose = COVARIANCES[options.cov_type].chooses_lags
            yield Caveat.headed(
                "Unsuitable lags",
                f"with maxlags={persistence.lags}, the standard errors of "
                f"{listing(short, 3)} should be up to {max(short.values()) ** 0.5 - 1:.0%} larger, "
                "given the length and persistence of the series. "
                + (
                    "Leave out maxlags, and the fit chooses it and corrects for the rest."
                    if can_choose
                    else "cov_type='HAC' without maxlags suggests a number."
                ),
                InferenceWarning,
            )


def inference_caveats(
    solution: Solution, sample: SampleRecord, options: FitOptions
) -> Iterator[Caveat]:
    """Reasons to distrust the standard errors, or to know that the kernel was changed."""
    kernel = solution.kernel
    used = 1 - sample.df_resid / sample.nobs
    if options.cov_type == "HC0" and used > (0.05 if sample.absorbed else CROWDED):
        yield Caveat(
            "many parameters",
            f"Parameters and absorbed levels use {used:.0%} of the degrees of freedom, so HC0 "
            "standard errors are too small. Use cov_type='HC1' or clusters.",
            InferenceWarning,
        )
    if kernel is not None and np.linalg.norm(solution.estimate.bread, 2) > max(
        1e3, 1e10 / sample.nobs
    ):
        yield Caveat.headed(
            "Kernel too smooth",
            "it can barely tell some combination of the regressors from zero, so rounding may "
            "show in the estimates and tests. Use a smaller bandwidth or fewer terms.",
            InferenceWarning,
        )
    if kernel is not None and kernel.truncated:
        yield Caveat(
            "truncated kernel",
            f"The kernel is truncated to rank {kernel.rank}, which keeps "
            f"{format_share(kernel.trace_share)} of its trace. Inference is valid for that kernel, "
            "but estimates may differ from the exact one's; approximation='none' gives those.",
            ApproximationWarning,
        )
