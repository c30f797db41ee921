"""Faults of the instruments, each with the advice that fits the call."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from kmdstats.errors import DataWarning, InferenceWarning, KMDError, WeakInstrumentWarning, listing
from kmdstats.estimation.efficient.leakage import LEAST_EXCESS
from kmdstats.fitting.diagnostics.precision import shortfalls
from kmdstats.fitting.diagnostics.rule import Evidence, Rule
from kmdstats.fitting.estimators.efficient.choice import FINAL_RATIO
from kmdstats.fitting.estimators.two_stage import TwoStage
from kmdstats.formula.exogeneity import Coverage
from kmdstats.inference.identification.strength import WEAK, Strength

#: A linear first stage with this F is strong, even if the kernel makes little of it.
STRONG = 30.0
#: A bias, in standard errors, at which a 95% interval covers 94%; and one that must be exceeded
#: even two standard errors from the estimate, where the bias is judged.
BIAS = 0.3
CERTAIN_BIAS = 0.2
#: A bias that weak instruments reach only if they are many.
MANY_WEAK = 1.5
#: Times the errors' correlation to the fourth, the F that a Wald interval needs: 50 at 0.8.
ENDOGENEITY = 120.0
#: The standard error from the excluded instruments alone over the fit's, at which the covariates
#: give over half of the information.
BORROWED = 1.5
LOST_INSTRUMENTS = (
    "Some instruments were left out, because the others explain them to five digits or more, "
    "though not exactly. If they differ only by rounding to float32, nothing is lost. Otherwise "
    "dummies stand beside, or multiply, a variable that lies far from zero: subtract its mean, "
    "within the dummies' groups if it differs much between them."
)
#: The level at which a gap between the efficient estimator's candidates is reported.
DISAGREEMENT = 0.05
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
    if shortfalls(evidence):
        return f"{evidence.dependence.advice_for_shortfall} Then report {call}."
    return f"Report {call}."


def _efficient_call(evidence: Evidence) -> str:
    call = "estimator='efficient'"
    if evidence.options.covariance.allows_wrong_model:
        call += " with a cov_type other than 'misspecified'"
    return call


def _weak_under_two_stage(evidence: Evidence) -> dict[str, float]:
    """The effective F of the parameters that are weak for 2SLS, and no more precise in this fit.

    Estimators measure strength differently, so one of them may pass the threshold by chance.
    """
    task = evidence.any_task
    strength = evidence.solution.strength
    doubtful = [name for name, each in strength.items() if not _is_weak(each) and each.f < STRONG]
    if not doubtful or task is None or evidence.estimator.has_linear_instruments:
        return {}
    variances = dict(zip(evidence.record.names, evidence.record.covariance.diagonal()))
    with suppress(KMDError):  # 2SLS may not exist
        linear = TwoStage().solution(task)
        names = linear.estimate.problem.model.names
        of_linear = dict(zip(names, task.covariance(linear.estimate).matrix.diagonal()))
        return {
            name: linear.strength[name].f
            for name in doubtful
            if name in linear.strength
            and linear.strength[name].f < WEAK
            and variances[name] > FINAL_RATIO * of_linear[name]
        }
    return {}


def _weak_identification(evidence: Evidence) -> Iterator[str]:
    weak = {name: each.f for name, each in evidence.solution.strength.items() if _is_weak(each)}
    whose = ""
    if not weak:
        weak = _weak_under_two_stage(evidence)
        whose = " for 2SLS, and this estimator is not clearly more precise"
    if not weak:
        return
    if evidence.estimator.uses_kernel and evidence.dependence.clusters == [2]:
        yield (
            "Weak identification: with two clusters the signal cannot be told from the noise, "
            "so the strength is given as 0. Cluster at a finer level if the design allows it."
        )
        return
    specification = evidence.specification
    advice = _report_robust_set(evidence)
    if any(abs(evidence.solution.strength[name].bias) > MANY_WEAK for name in weak):
        advice += f" If the instruments are many, {_efficient_call(evidence)} may be strong."
    covariates = Coverage(specification).covariates() if specification.formula else []
    if covariates and evidence.estimator.uses_kernel:
        advice += f" The instruments share the kernel with {listing(covariates, 3)}"
        advice += "." if specification.parameters.start else "; covariates belong in controls=."
    yield (
        f"Weak identification: the strength of {listing(weak, 3)} is under {WEAK:g} (lowest "
        f"{min(weak.values()):.1f}){whose}, so estimates may be biased, intervals too narrow and "
        f"spec_test too eager. {advice}"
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
    if any(each.ignores_clusters for each in evidence.solution.strength.values()):
        yield (
            "The first stage's scores cancel, as they do for instruments that lie within clusters, "
            "so no clustered first-stage F exists. The F shown ignores those clusters, and "
            "counts any shock to a whole cluster as signal. If such shocks also move the outcome, "
            "the estimate is biased however large the F; compare the strength of the default "
            "estimator."
        )


def _collinear_instruments(evidence: Evidence) -> Iterator[str]:
    if evidence.solution.loses_instruments:
        yield LOST_INSTRUMENTS


def _nothing_excluded(evidence: Evidence) -> Iterator[str]:
    if evidence.solution.excludes_nothing:
        yield (
            "No instrument is excluded from the model, so the estimate rests on the covariates "
            "entering exactly as written: any curvature in their effect is credited to the "
            "endogenous regressor. Add an instrument that is neither a regressor nor a control."
        )


def _differs_from_linear(evidence: Evidence) -> Iterator[str]:
    steps = evidence.solution.steps
    if steps is None or steps.leaking or not steps.gain.pvalue < DISAGREEMENT:
        return
    if not (steps.are_taken or steps.gain.variance_ratio <= FINAL_RATIO):
        return  # the step was not worth taking anyway, and the estimate does not depend on the test
    opening = (
        f"Differs from linear IV: a curved or weighted instrument gives another answer than the "
        f"linear one (p = {steps.gain.pvalue:.2g}), so the effect varies or some function of the "
        "instruments is invalid."
    )
    if steps.are_taken:
        yield f"{opening} This estimate uses that instrument. Report estimator='2sls' beside it."
    else:
        yield f"{opening} The linear estimate is reported, which averages any varying effects."


def _rests_on_the_curve(evidence: Evidence) -> Iterator[str]:
    steps = evidence.solution.steps
    if steps is None or not steps.are_taken or steps.linear_strength >= WEAK:
        return
    cause = "too few" if steps.linear is None else f"weak (F = {steps.linear_strength:.1f})"
    step = "the variance weights" if steps.curved is None else "the curve"
    yield (
        f"The estimate rests on {step} alone, as the linear instruments are {cause}. It needs an "
        "error whose mean is zero at every value of the instruments, and 2SLS cannot confirm it."
    )


def _another_average(evidence: Evidence) -> Iterator[str]:
    steps = evidence.solution.steps
    task = evidence.any_task
    if not (task and steps and steps.linear and steps.are_taken and steps.gain.df):
        return
    names = steps.linear.problem.model.names
    errors = dict(zip(names, task.covariance(steps.linear).matrix.diagonal() ** 0.5))
    if steps.linear_strength >= WEAK and (shown := list(evidence.solution.strength)[:3]):
        linear = (f"{steps.linear.params[n]:.4g} ({errors[n]:.3g}) for {n!r}" for n in shown)
        yield (
            f"Linear IV gives {', '.join(linear)}. If effects vary, a curve or variance weights "
            "average them differently, by an amount that the test of equality may be too weak to "
            "show. The interval above is for this estimator's own average."
        )


def _leave_out_instrument(evidence: Evidence) -> Iterator[str]:
    steps = evidence.solution.steps
    if steps is None or not steps.leaking:
        return
    consequence = "so this estimate is biased" if steps.are_taken else "so it is used linearly"
    yield (
        f"Leave-out instrument: rows with nearly the same {listing(steps.leaking, 3)} have nearly "
        "the same first-stage error, as when it is a judge's rate in other cases or otherwise "
        f"identifies groups. A curve in it would learn each row's own error, {consequence}. "
        "For more than a linear term, use the groups as the instrument, as in 'y ~ x | C(judge)', "
        "or, if there are many, cluster by judge."
    )


WEAK_IDENTIFICATION = Rule(
    "weak identification",
    WeakInstrumentWarning,
    f"The strength is under {WEAK:g}, Staiger and Stock's rule of thumb. The estimate may lean "
    f"toward OLS, and its interval be too short. Up to a strength of {STRONG:g}, the warning stays "
    "if 2SLS has it and the fit is not clearly more precise.",
    "Report `weak_iv_conf_set()`.",
    _weak_identification,
)
DIAGONAL_BIAS = Rule(
    "diagonal bias",
    InferenceWarning,
    f"Each row's own noise enters its instrument, and shifts KMD by over {BIAS:g} standard errors, "
    "at which a 95% interval covers 94%. The shift is itself estimated, so at strengths from 20 "
    'down to 10 the limit rises to 0.4. `statistic="U"` can overcorrect it.',
    'Use `estimator="efficient"`.',
    _diagonal_bias,
)
MANY_INSTRUMENTS = Rule(
    "many instruments",
    InferenceWarning,
    "As for the diagonal bias, each row's own noise enters its instrument and shifts 2SLS.",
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
    "Most rows have a dummy that lies within one cluster, or each instrument varies mostly in "
    "one cluster, so the F ignores those clusters.",
    "Go by the default estimator's strength, or cluster more finely.",
    _nested_instruments,
)
COLLINEAR_INSTRUMENTS = Rule(
    "nearly collinear instruments",
    DataWarning,
    "2SLS, LIML, GMM or `first_stage()` left out instruments that the others explain to five "
    "digits or more, but not exactly. The result is that for the remaining ones.",
    "Centre the variables that stand beside the dummies or multiply them.",
    _collinear_instruments,
)
NOTHING_EXCLUDED = Rule(
    "nothing excluded",
    InferenceWarning,
    "Every instrument is also a regressor or control, so only functional form identifies the "
    "estimate.",
    "Find an excluded instrument.",
    _nothing_excluded,
)
DIFFERS_FROM_LINEAR = Rule(
    "differs from linear IV",
    InferenceWarning,
    "A curve or variance weights would make the efficient estimator more precise, but give another "
    f"answer than the linear instruments, at the {DISAGREEMENT:.0%} level. The effect varies, "
    "or some function of the instruments is invalid. The summary says which is reported.",
    "Report the estimate as an average of effects, beside 2SLS.",
    _differs_from_linear,
)
RESTS_ON_THE_CURVE = Rule(
    "rests on the curve",
    InferenceWarning,
    "The linear instruments are weak or too few, so only a curve or variance weights identify the "
    "efficient estimate. This is a note, and no Python warning.",
    "Argue that every function of the instruments is valid, and report `weak_iv_conf_set()`.",
    _rests_on_the_curve,
    is_raised=False,
)
ANOTHER_AVERAGE = Rule(
    "another average than 2SLS",
    InferenceWarning,
    "The efficient estimator took a curve or variance weights, which change what it averages if "
    "effects vary. This is a note with the linear estimate, and no Python warning.",
    "Report 2SLS beside it.",
    _another_average,
    is_raised=False,
)
LEAVE_OUT_INSTRUMENT = Rule(
    "leave-out instrument",
    InferenceWarning,
    "First-stage errors are correlated with their nearest neighbours in an instrument, by over "
    f"{LEAST_EXCESS:g} more than with rows further off. A leave-out mean does that, and gives away "
    "each row's own error to any curve. The efficient estimator then stays linear.",
    "Use `C(judge)` as the instrument, or cluster by judge.",
    _leave_out_instrument,
)
