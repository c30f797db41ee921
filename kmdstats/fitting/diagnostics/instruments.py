"""Faults of the instruments, each with the advice that fits the call."""

from __future__ import annotations

from collections.abc import Iterator

from kmdstats.errors import InferenceWarning, WeakInstrumentWarning, listing
from kmdstats.fitting.diagnostics.precision import shortfalls
from kmdstats.fitting.diagnostics.rule import Evidence, Rule
from kmdstats.formula.exogeneity import Coverage
from kmdstats.inference.identification.strength import WEAK, Strength

#: A linear first stage with this F is strong, even if the kernel makes little of it.
STRONG = 30.0
#: A bias, in standard errors, at which a 95% interval covers 94%; and one that must be exceeded
#: even two standard errors from the estimate, where the bias is judged.
BIAS = 0.3
CERTAIN_BIAS = 0.2
#: Times the errors' correlation to the fourth, the F that a Wald interval needs: 50 at 0.8.
ENDOGENEITY = 120.0
#: The standard error from the excluded instruments alone over the fit's, at which the covariates
#: give over half of the information.
BORROWED = 1.5
#: The level of the test that curved and linear instruments agree.
DISAGREEMENT = 0.01
RESTS = (
    "so the estimate rests on functions of the covariates right of the bar, and on their entering "
    "the model exactly as written."
)


def _is_weak(strength: Strength) -> bool:
    return strength.f < WEAK and not (strength.linear > STRONG and strength.combined > WEAK)


def _is_biased(strength: Strength) -> bool:
    """The bias is judged at the estimate, and each standard error away changes it by 1 / F."""
    if _is_weak(strength):
        return False
    return abs(strength.bias) > max(BIAS, CERTAIN_BIAS + 2 / max(strength.f, 1.0))


def _is_too_endogenous(strength: Strength) -> bool:
    if _is_weak(strength) or _is_biased(strength):
        return False
    return strength.combined < ENDOGENEITY * strength.correlation**4


def _report_robust_set(evidence: Evidence) -> str:
    is_one = len(evidence.solution.strength) == 1
    call = "weak_iv_conf_set()" if is_one else "weak_iv_conf_set(param=name)"
    if evidence.task is None:
        return f"Fit the rows in memory, and report {call}."
    if evidence.dependence.precondition:
        return f"{evidence.dependence.precondition}, and report {call}."
    if shortfalls(evidence):
        return f"Leave out maxlags, and report {call}."
    return f"Report {call}."


def _efficient_call(evidence: Evidence) -> str:
    call = "estimator='efficient'"
    if evidence.task is None:
        call += " on rows in memory"
    if evidence.options.covariance.allows_wrong_model:
        call += " with a cov_type other than 'misspecified'"
    return call


def _weak_identification(evidence: Evidence) -> Iterator[str]:
    weak = {name: each for name, each in evidence.solution.strength.items() if _is_weak(each)}
    if not weak:
        return
    specification = evidence.specification
    estimator = evidence.estimator
    advice = _report_robust_set(evidence)
    covariates = Coverage(specification).covariates() if specification.formula else []
    if covariates and estimator.uses_kernel:
        advice += f" The instruments share the kernel with {listing(covariates, 3)}"
        advice += "." if specification.parameters.start else "; covariates belong in controls=."
    elif estimator.uses_kernel or any(each.bias for each in weak.values()):
        advice += f" A stronger instrument may come from {_efficient_call(evidence)}."
    yield (
        f"Weak identification: the strength of {listing(weak, 3)} is under {WEAK:g} (lowest "
        f"{min(each.f for each in weak.values()):.1f}), so estimates may be biased, intervals too "
        f"narrow and spec_test too eager. {advice}"
    )


def _bias_message(evidence: Evidence, opening: str) -> Iterator[str]:
    """``opening`` has a place for the names of the parameters."""
    strength = evidence.solution.strength
    biases = {name: abs(each.bias) for name, each in strength.items() if _is_biased(each)}
    if biases and evidence.has_errors:
        yield (
            f"{opening.format(listing(biases, 3))} by about {max(biases.values()):.1f} standard "
            f"errors, so intervals cover too seldom. Use {_efficient_call(evidence)}, which leaves "
            "each row out of its own instrument."
        )


def _diagonal_bias(evidence: Evidence) -> Iterator[str]:
    if not evidence.estimator.uses_kernel:
        return
    cause = "the kernel's diagonal pulls {} toward OLS"
    if evidence.options.statistic == "U":
        cause = "statistic='U' misjudges the diagonal, which moves {}"
    yield from _bias_message(evidence, f"Diagonal bias: {cause}")


def _many_instruments(evidence: Evidence) -> Iterator[str]:
    if not evidence.estimator.uses_kernel:
        cause = "each row's own noise in its instrument pulls {} toward OLS"
        yield from _bias_message(evidence, f"Many instruments: {cause}")


def _strong_endogeneity(evidence: Evidence) -> Iterator[str]:
    strength = evidence.solution.strength
    names = [name for name, each in strength.items() if _is_too_endogenous(each)]
    if names and evidence.has_errors:
        first = strength[names[0]]
        yield (
            f"Strong endogeneity: the first-stage error of {listing(names, 3)} has a correlation "
            f"of {abs(first.correlation):.2f} with the residual, at which an F of "
            f"{first.combined:.1f} is too little for a Wald interval. "
            + _report_robust_set(evidence)
        )


def _weak_excluded(evidence: Evidence) -> Iterator[str]:
    excluded = evidence.solution.excluded
    if weak := {name: value for name, value in excluded.strength.items() if value < WEAK}:
        yield (
            f"Weak excluded instruments: their own strength for {listing(weak, 3)} is under "
            f"{WEAK:g} (lowest {min(weak.values()):.1f}), {RESTS} {excluded.advice}"
        )


def _identified_by_covariates(evidence: Evidence) -> Iterator[str]:
    excluded = evidence.solution.excluded
    names = [name for name, ratio in excluded.error_ratios.items() if ratio > BORROWED]
    if names and min(excluded.strength.values()) >= WEAK:
        yield (
            f"Identified by covariates: from the excluded instruments alone, the standard error of "
            f"{listing(names, 3)} would be {max(excluded.error_ratios.values()):.1f} times as "
            f"large, {RESTS} {excluded.advice}"
        )


def _nested_instruments(evidence: Evidence) -> Iterator[str]:
    if evidence.solution.has_nested_instruments and evidence.solution.strength:
        yield (
            "The instrument dummies lie within clusters, so no clustered first-stage F exists. The "
            "F shown takes the rows as independent, and counts any shock to a whole cluster as "
            "signal. If such shocks also move the outcome, 2SLS is biased however large the F; "
            "compare the strength of the default estimator."
        )


def _nothing_excluded(evidence: Evidence) -> Iterator[str]:
    if evidence.solution.excludes_nothing:
        yield (
            "No instrument is excluded from the model, so the estimate rests on the covariates "
            "entering exactly as written: any curvature in their effect is credited to the "
            "endogenous regressor. Add an instrument that is neither a regressor nor a control."
        )


def _curved_against_linear(evidence: Evidence) -> Iterator[str]:
    if (pvalue := evidence.solution.curvature_pvalue) < DISAGREEMENT:
        yield (
            f"The curved instruments give another estimate than the linear ones (p = "
            f"{pvalue:.2g}), so some are invalid or the effect varies. If the instruments "
            "nearly identify a unit, cluster by it; otherwise report estimator='2sls' too."
        )


OWN_NOISE = (
    f"Each row's own noise enters its instrument, and shifts {{}} by over {BIAS:g} standard "
    "errors, at which a 95% interval covers 94%. With weaker instruments the shift is known less "
    "well, and must be larger."
)

WEAK_IDENTIFICATION = Rule(
    "weak identification",
    WeakInstrumentWarning,
    f"The strength is under {WEAK:g}, Staiger and Stock's rule of thumb. The estimate may lean "
    "toward OLS, and its interval be too short.",
    "Report `weak_iv_conf_set()`.",
    _weak_identification,
)
DIAGONAL_BIAS = Rule(
    "diagonal bias",
    InferenceWarning,
    OWN_NOISE.format("KMD") + ' `statistic="U"` can overcorrect it.',
    'Use `estimator="efficient"`.',
    _diagonal_bias,
)
MANY_INSTRUMENTS = Rule(
    "many instruments",
    InferenceWarning,
    OWN_NOISE.format("2SLS"),
    'Use `estimator="efficient"`.',
    _many_instruments,
)
STRONG_ENDOGENEITY = Rule(
    "strong endogeneity",
    WeakInstrumentWarning,
    f"The strength passes {WEAK:g}, but the errors of the two stages are so correlated that a "
    f"usual interval needs more: {ENDOGENEITY * 0.6**4:.0f} at a correlation of 0.6, and "
    f"{ENDOGENEITY * 0.8**4:.0f} at 0.8.",
    "Report `weak_iv_conf_set()`.",
    _strong_endogeneity,
)
WEAK_EXCLUDED = Rule(
    "weak excluded instruments",
    WeakInstrumentWarning,
    "Covariates stand right of the bar, and without their curved functions the strength is under "
    f"{WEAK:g}.",
    "Move the covariates to `controls=`.",
    _weak_excluded,
)
IDENTIFIED_BY_COVARIATES = Rule(
    "identified by covariates",
    WeakInstrumentWarning,
    f"Without the covariates' curved functions, the standard error would be over {BORROWED:g} "
    "times as large. They then give over half of the information, which depends on their form.",
    "Move the covariates to `controls=`.",
    _identified_by_covariates,
)
NESTED_INSTRUMENTS = Rule(
    "nested instruments",
    InferenceWarning,
    "Most rows have a dummy that lies within one cluster, so the F takes the rows as independent.",
    "Go by the default estimator's strength, or cluster more finely.",
    _nested_instruments,
)
NOTHING_EXCLUDED = Rule(
    "nothing excluded",
    InferenceWarning,
    "Every instrument is also a regressor or control, so only functional form identifies the "
    "estimate.",
    "Find an excluded instrument.",
    _nothing_excluded,
)
CURVED_AGAINST_LINEAR = Rule(
    "curved against linear",
    InferenceWarning,
    "The efficient estimator's curved instruments give another answer than the linear ones, at the "
    f"{DISAGREEMENT:.0%} level. Some are invalid, or the effect varies.",
    "Report 2SLS too. If the instruments nearly identify a unit, cluster by it.",
    _curved_against_linear,
)
