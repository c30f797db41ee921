"""Each rule fires just past its threshold, and keeps quiet just short of it.

A case takes ``past`` and returns what to call. Where a threshold is on a statistic that data cannot
hit exactly, the case sets that statistic in the evidence of a real fit. The thresholds are written
out here, so that changing one in the package fails a test.
"""

import warnings
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from comparing import clustered
from conftest import simulate

from kmdstats import KMD, kmd
from kmdstats.estimation.dependence.serial import Serial
from kmdstats.estimation.efficient import leakage
from kmdstats.fitting import recording
from kmdstats.fitting.diagnostics import RULES, controls, diagnosed, index, whitening
from kmdstats.fitting.diagnostics.methods import with_rejection
from kmdstats.fitting.diagnostics.rule import Rule
from kmdstats.fitting.flexible.widening import Widening
from kmdstats.fitting.solution import ExcludedInstruments
from kmdstats.inference.gains import Gain
from kmdstats.inference.identification.strength import Strength

DATA = simulate().assign(t=lambda d: d.index // 10, unit=lambda d: d.index % 10)
CASES = {}


def case(label):
    return lambda function: CASES.setdefault(label, function)


def over(threshold, past):
    return threshold * (1.02 if past else 0.98)


def under(threshold, past):
    return over(threshold, not past)


@cache
def evidence_of(estimator="kmd", covariance="HC0", formula="y ~ x | z", **options):
    fit = {"cluster": clustered("firm")}.get(covariance, {"cov_type": covariance})
    if covariance == "HAC":
        fit["cov_kwds"] = {"maxlags": 2}
    if covariance == "conley":
        fit["cov_kwds"] = {"coordinates": ["z2", "w"], "cutoff": 50}
    with patch.object(recording, "diagnosed", wraps=diagnosed) as spy:
        kmd(formula, DATA, time="t", unit="unit", **options).fit(estimator=estimator, **fit)
    return spy.call_args.args[0]


def with_solution(evidence, **changes):
    return lambda: diagnosed(replace(evidence, solution=replace(evidence.solution, **changes)))


def with_estimate(evidence, **changes):
    return with_solution(evidence, estimate=replace(evidence.solution.estimate, **changes))


def with_strength(estimator, f, correlation=0.0, bias=0.0):
    strength = {"x": Strength.of_one(f, correlation, bias)}
    return with_solution(evidence_of(estimator), strength=strength)


def with_effective(covariance, count):
    evidence = evidence_of(covariance=covariance)
    record = replace(evidence.record, effective_clusters=np.full(2, count))
    return lambda: diagnosed(replace(evidence, record=record))


def curve(maxiter=200, **options):
    model = kmd("ye = exp(a + b*x) | z", DATA, start={"a": 0, "b": 0}, **options)
    return model.fit(maxiter=maxiter)


def quantile(data=DATA, level=0.5, **options):
    return kmd("y ~ x | z", data, quantile=level, **options).fit


@case("no convergence")
def _(past):
    needed = curve()._fit.task.minimum.convergence.iterations
    return lambda: curve(maxiter=1 if past else needed)


@case("on bound")
def _(past):
    return lambda: curve(bounds={"b": (-1, under(curve().params.b, past))})


@case("rival minimum")
def _(past):
    with patch.object(recording, "diagnosed", wraps=diagnosed) as spy:
        res = curve()
    evidence = spy.call_args.args[0]
    rival = res.params.to_numpy() + np.array([0, over(res.bse.b, past)])
    convergence = replace(evidence.solution.estimate.convergence, rivals=((rival, False),))
    return with_estimate(evidence, convergence=convergence)


@case("not smooth")
def _(past):
    expansion = evidence_of().solution.estimate.expansion
    rough = replace(expansion, derivative_error=over(1e-3, past))
    return with_estimate(evidence_of(), expansion=rough)


@case("doubtful data")
def _(past):
    groups = DATA.firm.astype(str).replace("7", "8 " if past else "8a")
    return lambda: kmd("y ~ x | z", DATA).fit(**clustered(groups))


@case("nested instruments")
def _(past):
    """The judges of the first 26 or 24 of the 50 firms hear no other firm's cases."""
    judge = np.where(DATA.firm < (26 if past else 24), DATA.firm, 50 + DATA.d)
    model = kmd("y ~ x | C(judge)", DATA.assign(judge=judge))
    return lambda: model.fit(estimator="2sls", **clustered("firm"))


@case("nearly collinear instruments")
def _(past):
    """Slopes without their dummies, in cells that the effects hold."""
    frame = DATA.assign(t=DATA.z + (1e6 if past else 1e4), group=DATA.firm % 5)
    return lambda: kmd("y ~ x | C(firm):t", frame, absorb="group").fit(estimator="2sls")


@case("nothing excluded")
def _(past):
    model = kmd("y ~ x + z2 | z2" if past else "y ~ x + z2 | z2 + z", DATA.eval("x = x + z2**2"))
    return model.fit().efficient


def with_steps(**changes):
    evidence = evidence_of("efficient")
    return with_solution(evidence, steps=replace(evidence.solution.steps, **changes))


@case("differs from linear IV")
def _(past):
    return with_steps(gain=Gain(0.5, 4.0, under(0.05, past), 1))


@case("rests on the curve")
def _(past):
    return with_steps(are_taken=True, linear_strength=under(10, past))


@case("another average than 2SLS")
def _(past):
    return with_steps(are_taken=past, gain=Gain(0.5, 0.0, 0.5, 1))


@case("leave-out instrument")
def _(past):
    model = kmd("y ~ x | z", DATA.eval("x = x + z**2"))

    def check():
        with patch.object(leakage, "excess_correlation", return_value=(over(0.1, past), 4.1)):
            model.fit(estimator="efficient")

    return check


@case("correlated instruments")
def _(past):
    evidence = evidence_of(formula="y ~ x | z + I(z + 0.3 * z2)")
    moved = evidence.record.params[1] + over(evidence.record.covariance[1, 1] ** 0.5, past)

    def check():
        with patch.object(whitening, "whitened_moves", return_value=[("x", moved, 0.0)]):
            diagnosed(evidence)

    return check


@case("own lag")
def _(past):
    """Three or two units, each with 29 periods that have a lag."""
    data = DATA[DATA.unit < (3 if past else 2)]
    return kmd("y ~ x | z + lag(x)", data, absorb="unit", time="t", unit="unit").fit


@case("form of the controls")
def _(past):
    """The noise of the move is set so that it is just enough, or just too much."""
    data = DATA.eval("z = z + w**2").eval("x = x + w**2").eval("y = y + 3 * w**2")
    model = kmd("y ~ x | z", data, controls="w")
    res = model.fit(estimator="2sls")
    beyond = abs(res.flexible_controls().params.x - res.params.x) - 0.5 * res.bse.x

    def check():
        with patch.object(controls, "move_errors", return_value={"x": under(beyond / 2, past)}):
            model.fit(estimator="2sls")

    return check


def with_widening(**found):
    res = kmd("y ~ x | z", DATA, controls="w").fit()
    res._fit.task.widenings[""] = Widening(res._fit.task, **found)
    return res.flexible_controls


@case("controls determine the instrument")
def _(past):
    return with_widening(instrument_share=under(0.1, past))


@case("terms left out")
def _(past):
    return with_widening(lacks_room=past)


@case("weak excluded instruments")
def _(past):
    return with_solution(evidence_of(), excluded=ExcludedInstruments({"x": under(10, past)}))


@case("identified by covariates")
def _(past):
    excluded = ExcludedInstruments({"x": 20}, {"x": over(1.5, past)})
    return with_solution(evidence_of(), excluded=excluded)


@case("mass point")
def _(past):
    near = np.r_[np.zeros(11 if past else 10), np.arange(1, 22)]  # 55 or 45 of about 480 pairs
    evidence = evidence_of(quantile=0.5)
    outcome = evidence.task.dataset.index.model.outcome
    rows = np.where(near == 0, 0, np.arange(len(near)))
    assert len(set(outcome[rows])) == 22

    def check():
        with patch.object(index, "near_the_quantile", return_value=rows):
            diagnosed(evidence)

    return check


@case("too much smoothing")
def _(past):
    """A fit of the level 0.2 may have 10 to 30% of the rows below it."""
    return quantile(level=0.2, smoothing=1.5 if past else 0.9)


@case("extreme quantile")
def _(past):
    return quantile(level=under(20 / 300, past))


@case("rare level")
def _(past):
    return quantile(DATA.assign(rare=DATA.index < (19 if past else 20)), controls="rare")


@case("small groups")
def _(past):
    data = DATA.assign(cell=DATA.index % (38 if past else 37), y=np.exp(0.1 * DATA.y))
    return kmd("y ~ x | z", data, absorb="cell", family="multiplicative").fit


@case("weak identification")
def _(past):
    return with_strength("kmd", under(10, past))


@case("diagonal bias")
def _(past):
    return with_strength("kmd", 50, bias=over(0.3, past))


@case("many instruments")
def _(past):
    return with_strength("2sls", 12.5, bias=over(0.36, past))


@case("strong endogeneity")
def _(past):
    return with_strength("kmd", under(49.15, past), correlation=0.8)


@case("many parameters")
def _(past):
    return kmd("y ~ x | z", DATA.assign(cell=DATA.index % (15 if past else 13)), absorb="cell").fit


@case("kernel too smooth")
def _(past):
    bread = evidence_of().solution.estimate.bread
    return with_estimate(
        evidence_of(), bread=bread * over(1e10 / 300, past) / np.linalg.norm(bread, 2)
    )


@case("truncated kernel")
def _(past):
    """tests/gram has real fits on either side."""
    return with_solution(
        evidence_of(), kernel=replace(evidence_of().solution.kernel, truncated=past)
    )


@case("few effective clusters")
def _(past):
    return with_effective("cluster", under(12, past))


@case("few effective periods")
def _(past):
    return with_effective("hac-groupsum", under(12, past))


@case("few effective places")
def _(past):
    return with_effective("conley", under(12, past))


@case("few effective rows")
def _(past):
    return with_effective("HC3", under(4, past))


@case("unsuitable lags")
def _(past):
    evidence = evidence_of(covariance="HAC")

    def check():
        with patch.object(Serial, "shortfall", return_value=np.full(2, over(1.25, past))):
            diagnosed(evidence)

    return check


@case("negative variance")
def _(past):
    """Residuals that alternate like a chessboard cancel in both clusterings."""
    first, second = np.divmod(np.arange(64), 8)
    board = (-1.0) ** (first + second)
    data = {"y": board + (0.3 if past else 0.5) * (-1.0) ** first, "a": first, "b": second}
    return lambda: kmd("y ~ 1", data).fit(estimator="ols", **clustered(["a", "b"]))


@case("crowded test")
def _(past):
    res = kmd("y ~ x + w | z + w", DATA[: 23 if past else 25]).fit()
    return lambda: res.spec_test("spectral")


@case("no standard error")
def _(past):
    res = kmd("y ~ x | z", DATA).fit()
    correlation = 1 - under(2e-13, past)
    return lambda: res.t_test([1, -1], cov_p=[[1, correlation], [correlation, 1]])


@case("fewer restrictions")
def _(past):
    res = kmd("y ~ x | z", DATA).fit()
    return lambda: res.wald_test([[0, 1], [0 if past else 1e-4, 1]])


@case("effect not identified")
def _(past):
    data = DATA.assign(twice=2 * DATA.w + (0 if past else 1e-3) * DATA.z2)
    return kmd("y ~ x | z", data, controls="w + twice").fit().get_margeff


@case("untested values")
def _(past):
    def residuals(p):
        return DATA.y - p.a - p.b * DATA.x + (np.inf if past and p.b > 3 else 0)

    res = KMD.from_residuals(residuals, DATA.z, {"a": 0, "b": 1}).fit()
    return lambda: res.weak_iv_conf_set(n_boot=39)


@case("missing prediction")
def _(past):
    res = kmd("y ~ x | z", DATA.eval("twice = 2 * w"), controls="w + twice").fit()
    return lambda: res.predict({"x": [0, 0], "w": [1, 1], "twice": [2, 2.01 if past else 2]})


@case("rows remain")
def _(past):
    table = pd.Series(np.cos(np.arange(300 if past else 299)))

    def looked_up(firm):
        return table.to_numpy()[firm]

    return kmd("y ~ x | z", DATA, controls="looked_up(firm)").fit().remove_data


def raised(call):
    """The labels of the rules that warn during ``call``."""
    with patch.object(Rule, "warn", autospec=True) as spy:
        call()
    return {arguments.args[0].label for arguments in spy.call_args_list}


@pytest.mark.parametrize("past", [True, False], ids=["fires", "keeps quiet"])
@pytest.mark.parametrize("label", CASES)
def test_rule(label, past):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert (label in raised(CASES[label](past))) == past


def test_every_rule_has_a_case():
    assert sorted([*CASES, "model rejected"]) == sorted(rule.label for rule in RULES)


@pytest.mark.parametrize("past", [True, False])
def test_a_rejection_is_noted_without_a_warning(past):
    record = with_rejection(evidence_of().record, under(0.05, past), False)
    assert ("model rejected" in record.warnings) == past


def test_a_broken_rule_warns_and_is_recorded():
    evidence = evidence_of()
    strength = {"x": Strength.of_one(3.0)}
    rule = next(rule for rule in RULES if rule.label == "weak identification")
    with pytest.warns(rule.category, match="lowest 3.0"):
        record = with_solution(evidence, strength=strength)()
    assert record.warnings == [rule.label] and record.notes[0].startswith("Weak identification")
