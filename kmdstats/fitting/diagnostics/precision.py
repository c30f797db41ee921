"""Reasons to distrust the standard errors, or to know that the kernel was changed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from kmdstats._utils.arrays import nonzero_or_one
from kmdstats._utils.tolerances import INDEFINITE
from kmdstats.errors import ApproximationWarning, InferenceWarning, listing
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.fitting.diagnostics.rule import Evidence, Rule
from kmdstats.inference.covariances.sandwich import influence_map
from kmdstats.report.render import format_share

#: Effective clusters under which the plain sandwich, and the jackknife, cover under about 92%.
FEWEST_CLUSTERS = 12.0
FEWEST_FOR_JACKKNIFE = 4.0
#: Under this, one cluster carries the estimate alone.
JUST_ONE = 1.5
#: A variance over its estimate, at which a 95% interval covers 92%.
SHORTFALL = 1.25
#: Parameters a row at which the paper's asymptotics visibly fail. Absorbed levels shrink the
#: residuals evenly and surely, so they matter sooner.
CROWDED = 0.125
CROWDED_WITH_EFFECTS = 0.05
#: The norm of the whitened (g′Kg)⁻¹ from which rounding in K shows: the larger of the first
#: number, and the second over n.
LARGEST_BREAD = 1e3
LARGEST_BREAD_TIMES_ROWS = 1e10


def _judged(evidence: Evidence) -> list[str]:
    """The free parameters outside the controls; intercepts count only if there is nothing else."""
    names = evidence.solution.estimate.problem.model.names
    return [name for name in names if name not in evidence.specification.intercepts] or list(names)


def _remedy_for_few(evidence: Evidence, fewest: float) -> str:
    dependence = evidence.dependence
    if fewest < JUST_ONE:
        return "No method mends an estimate that rests on just one."
    if dependence.remedy is None:
        return dependence.advice_for_few
    if evidence.options.covariance.is_jackknife:
        return "Report wild_test() too, and treat both with caution."
    if evidence.options.covariance.allows_wrong_model:
        return "Treat them with caution; in a correct model, wild_test() is a remedy."
    if dependence.precondition:
        return f"{dependence.precondition}, and use {dependence.remedy}."
    if evidence.task is None:
        return f"Fit the rows in memory, and use {dependence.remedy}."
    return f"Use {dependence.remedy}."


def _few_effective(kind: str, evidence: Evidence) -> Iterator[str]:
    """If the dependence counts units of this ``kind``."""
    counted, whole = evidence.dependence.units
    record = evidence.record
    if counted != kind or not evidence.has_errors or record.effective_clusters is None:
        return
    limit = FEWEST_FOR_JACKKNIFE if evidence.options.covariance.is_jackknife else FEWEST_CLUSTERS
    effective = dict(zip(record.names, record.effective_clusters))
    if few := {name: effective[name] for name in _judged(evidence) if effective[name] < limit}:
        fewest = min(few.values())
        also = ", as their strength may be" if few.keys() & evidence.solution.strength else ""
        yield (
            f"Few effective {kind}: as few as {fewest:.1f} of {whole:,} for {listing(few, 3)}, so "
            f"their intervals and tests are too optimistic{also}. "
            f"{_remedy_for_few(evidence, fewest)}"
        )


def shortfalls(evidence: Evidence) -> dict[str, float]:
    """The parameters whose variance the given lags understate by `SHORTFALL`, with that ratio."""
    estimate = evidence.solution.estimate
    if evidence.task is None or not evidence.has_errors:
        return {}
    k = len(estimate.bread)
    ratios = evidence.dependence.shortfall(estimate.scores, influence_map(estimate)[:k, :k])
    by_name = dict(zip(estimate.problem.model.names, ratios))
    return {name: by_name[name] for name in _judged(evidence) if by_name[name] > SHORTFALL}


def _unsuitable_lags(evidence: Evidence) -> Iterator[str]:
    if not (short := shortfalls(evidence)):
        return
    advice = evidence.dependence.advice_for_shortfall
    if evidence.options.covariance.allows_wrong_model:
        advice = "cov_type='HAC' without maxlags suggests a number."
    yield (
        f"Unsuitable lags: with {evidence.record.cov_description}, the standard errors of "
        f"{listing(short, 3)} should be up to {max(short.values()) ** 0.5 - 1:.0%} larger, "
        f"given the length and persistence of the series. {advice}"
    )


def _many_parameters(evidence: Evidence) -> Iterator[str]:
    sample = evidence.record.sample
    used = 1 - sample.df_resid / sample.nobs
    limit = CROWDED_WITH_EFFECTS if sample.absorbed else CROWDED
    if evidence.options.cov_type == "HC0" and used > limit:
        yield (
            f"Parameters and absorbed levels use {used:.0%} of the degrees of freedom, so HC0 "
            "standard errors are too small. Use cov_type='HC1' or clusters."
        )


def _kernel_too_smooth(evidence: Evidence) -> Iterator[str]:
    limit = max(LARGEST_BREAD, LARGEST_BREAD_TIMES_ROWS / evidence.record.sample.nobs)
    if evidence.solution.kernel and np.linalg.norm(evidence.solution.estimate.bread, 2) > limit:
        yield (
            "Kernel too smooth: it can barely tell some combination of the regressors from zero, "
            "so rounding may show in the estimates and tests. Use a smaller bandwidth or fewer "
            "terms."
        )


def _truncated_kernel(evidence: Evidence) -> Iterator[str]:
    kernel = evidence.solution.kernel
    if kernel is not None and kernel.truncated:
        yield (
            f"The kernel is truncated to rank {kernel.rank}, which keeps "
            f"{format_share(kernel.trace_share)} of its trace. Inference is valid for that kernel, "
            "but estimates may differ from the exact one's; approximation='none' gives those."
        )


def repaired(dependence: Dependence) -> str:
    remedy = dependence.indefinite
    return f"There was a negative variance, so negative eigenvalues were set to zero. {remedy}"


def _negative_variance(evidence: Evidence) -> Iterator[str]:
    if evidence.is_repaired:
        yield repaired(evidence.dependence)
    elif evidence.dependence.indefinite and evidence.has_errors:
        record = evidence.record
        free = [record.names.index(name) for name in evidence.solution.estimate.problem.model.names]
        covariance = record.covariance[np.ix_(free, free)]
        scale = nonzero_or_one(np.sqrt(covariance.diagonal()))
        if np.linalg.eigvalsh(covariance / scale / scale[:, None])[0] < -INDEFINITE:
            yield (
                "The covariance is indefinite, so some combination of the estimates has a negative "
                f"variance. {evidence.dependence.indefinite}"
            )


FEW = (
    f"Fewer than {FEWEST_CLUSTERS:g} effective {{}} carry the estimate, or with a jackknife "
    f"{FEWEST_FOR_JACKKNIFE:g}. A 95% interval then covers under about 92%."
)

MANY_PARAMETERS = Rule(
    "many parameters",
    InferenceWarning,
    f"Parameters use over {CROWDED:.1%} of the rows, or {CROWDED_WITH_EFFECTS:.0%} with absorbed "
    "effects. HC0 variances are too small by about that share.",
    'Use `cov_type="HC1"` or clusters.',
    _many_parameters,
)
KERNEL_TOO_SMOOTH = Rule(
    "kernel too smooth",
    InferenceWarning,
    "The regressors vary faster than the kernel can follow, as a long spline does, so rounding may "
    "show in the results.",
    "Use a smaller `bandwidth`, or fewer terms.",
    _kernel_too_smooth,
)
TRUNCATED_KERNEL = Rule(
    "truncated kernel",
    ApproximationWarning,
    "With many rows and instruments, the fit uses the leading part of the kernel, and an estimate "
    "may be over 0.001 standard errors from the exact one. Inference is valid for that kernel.",
    'Report it with its rank. `approximation="none"` gives the exact estimate, slowly.',
    _truncated_kernel,
)
FEW_CLUSTERS = Rule(
    "few effective clusters",
    InferenceWarning,
    FEW.format("clusters"),
    'Use `wild_test`, or `"cluster-crv3"` with `use_t=True`.',
    partial(_few_effective, "clusters"),
)
FEW_PERIODS = Rule(
    "few effective periods",
    InferenceWarning,
    f"Driscoll–Kraay errors rest on fewer than {FEWEST_CLUSTERS:g} effective periods.",
    "Cluster by unit if the units are independent.",
    partial(_few_effective, "periods"),
)
FEW_PLACES = Rule(
    "few effective places",
    InferenceWarning,
    f"Conley's errors rest on fewer than {FEWEST_CLUSTERS:g} separate neighbourhoods.",
    "Use a smaller cutoff, and `use_t=True`.",
    partial(_few_effective, "places"),
)
FEW_ROWS = Rule(
    "few effective rows",
    InferenceWarning,
    FEW.format("rows, of high leverage,"),
    'Use `cov_type="HC3"`, and look for outliers.',
    partial(_few_effective, "rows"),
)
UNSUITABLE_LAGS = Rule(
    "unsuitable lags",
    InferenceWarning,
    f"The given `maxlags` misses so much serial correlation that a variance should be "
    f"{SHORTFALL - 1:.0%} larger. A 95% interval then covers 92%.",
    "Leave `maxlags` out, so that the fit chooses it. For Conley's errors set it to `'all'`.",
    _unsuitable_lags,
)
NEGATIVE_VARIANCE = Rule(
    "negative variance",
    InferenceWarning,
    "Two-way clusters or Conley's weights gave an indefinite covariance. If a variance was "
    "negative, negative eigenvalues were set to zero.",
    "Cluster one way, or use the Bartlett kernel or a smaller cutoff.",
    _negative_variance,
)
