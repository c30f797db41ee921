"""Caveats about the first stage, each with the advice that fits the call."""

from __future__ import annotations

from collections.abc import Iterator

from kmdstats.errors import InferenceWarning, WeakInstrumentWarning, listing
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.caveats import SHORTFALL
from kmdstats.fitting.solution import Caveat
from kmdstats.fitting.source import Findings
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.specification import Specification
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.inference.identification.strength import WEAK, Strength
from kmdstats.options import FitOptions

#: The bias, in standard errors, that a fit must show to be warned of it, and show beyond doubt.
BIAS, CERTAIN_BIAS = 0.3, 0.2
#: Times the errors' correlation to the fourth, the F that a Wald interval needs: 50 at 0.8.
ENDOGENEITY = 120.0
#: A linear first stage with this F is strong, even if the kernel makes little of it.
STRONG = 30.0


def is_biased(strength: Strength) -> bool:
    """The bias is judged at the estimate, and each standard error away changes it by 1 / F."""
    return abs(strength.bias) > max(BIAS, CERTAIN_BIAS + 2 / max(strength.f, 1.0))


def is_weak(strength: Strength) -> bool:
    return strength.f < WEAK and not (strength.linear > STRONG and strength.combined > WEAK)


def _robust_set(findings: Findings, options: FitOptions) -> str:
    is_one = len(findings.solution.strength or ()) == 1
    call = "weak_iv_conf_set()" if is_one else "weak_iv_conf_set(param=name)"
    if findings.task is None:
        return f"Fit the rows in memory, and report {call}."
    if len(findings.clusters) == 2:
        return f"Cluster one way, by the coarser of the two, and report {call}."
    if (
        (serial := findings.persistence)
        and not options.chooses_lags
        and serial.shortfall.max() > SHORTFALL
    ):
        return f"Leave out maxlags, and report {call}."
    return f"Report {call}."


def _efficient(findings: Findings, options: FitOptions) -> str:
    changes = {
        "on rows in memory": findings.task is None,
        "with a cov_type other than 'misspecified'": COVARIANCES[options.cov_type].fixed_kernel,
    }
    return " ".join(["estimator='efficient'", *filter(changes.get, changes)])


def _weak(
    specification: Specification, findings: Findings, options: FitOptions, weak: dict[str, Strength]
) -> Caveat:
    solution, advice = findings.solution, [_robust_set(findings, options)]
    covariates = Coverage(specification).covariates() if specification.formula else []
    if covariates and solution.kernel is not None:
        remedy = "; covariates belong in controls=" * (not specification.parameters.start)
        advice.append(f"The instruments share the kernel with {listing(covariates, 3)}{remedy}.")
    elif isinstance(solution.estimate, KernelEstimate) and (
        solution.kernel is not None or any(each.bias for each in weak.values())
    ):
        advice.append(f"A stronger instrument may come from {_efficient(findings, options)}.")
    return Caveat.headed(
        "Weak identification",
        f"the strength of {listing(weak, 3)} is under {WEAK:g} (lowest "
        f"{min(each.f for each in weak.values()):.1f}), so estimates may be biased, intervals too "
        "narrow and spec_test too eager. " + " ".join(advice),
        WeakInstrumentWarning,
    )


def _biased(findings: Findings, options: FitOptions, biases: dict[str, float]) -> Caveat:
    heading, cause = (
        "Many instruments",
        "each row's own noise in its instrument pulls {} toward OLS",
    )
    if options.statistic == "U":
        heading, cause = "Diagonal bias", "statistic='U' misjudges the diagonal, which moves {}"
    elif findings.solution.kernel is not None:
        heading, cause = "Diagonal bias", "the kernel's diagonal pulls {} toward OLS"
    return Caveat.headed(
        heading,
        f"{cause.format(listing(biases, 3))} by about {max(biases.values()):.1f} standard errors, "
        f"so intervals cover too seldom. Use {_efficient(findings, options)}, which leaves each "
        "row out of its own instrument.",
        InferenceWarning,
    )


def strength_caveats(
    specification: Specification, findings: Findings, options: FitOptions
) -> Iterator[Caveat]:
    """For each endogenous parameter, the gravest of three faults of its Wald interval."""
    strength, estimate = findings.solution.strength or {}, findings.solution.estimate
    if weak := {name: each for name, each in strength.items() if is_weak(each)}:
        yield _weak(specification, findings, options, weak)
    if estimate.expansion.is_exact_fit or not estimate.convergence.converged:
        return
    rest = {name: each for name, each in strength.items() if name not in weak}
    if biases := {name: abs(each.bias) for name, each in rest.items() if is_biased(each)}:
        yield _biased(findings, options, biases)
    if skewed := {
        name: each
        for name, each in rest.items()
        if name not in biases and each.combined < ENDOGENEITY * each.correlation**4
    }:
        first = next(iter(skewed.values()))
        yield Caveat.headed(
            "Strong endogeneity",
            f"the first-stage error of {listing(skewed, 3)} has a correlation of "
            f"{abs(first.correlation):.2f} with the residual, at which an F of "
            f"{first.combined:.1f} is too little for a Wald interval. "
            + _robust_set(findings, options),
            WeakInstrumentWarning,
        )
