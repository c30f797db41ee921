"""Tests on parameters, specification tests and the weak-instrument tools."""

import numpy as np
import pytest
import reference as ref
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from kmdstats import KMDWarning, kmd
from kmdstats.errors import IdentificationError, InferenceWarning
from kmdstats.inference import weak_iv
from kmdstats.inference.dependence import Clustered, Serial, draw_multipliers
from kmdstats.inference.mixture import SquaredNormals

FORMULA = "y ~ x + w | z + w"


def dense(data):
    X, K = ref.ones_and(data, "x", "w"), ref.gram(data[["z", "w"]])
    return K, ref.projected(K, X), ref.fit(data.y, X, K)[2], ref.annihilator(X[:, [0, 2]])


def multipliers(kind):
    return draw_multipliers(np.random.default_rng(0), kind, 300, 999)


@pytest.mark.parametrize(("kind", "skew"), [("mammen", 1), ("rademacher", 0), ("normal", 0)])
def test_bootstrap_draws(data, kind, skew):
    (_, Kp, rho, _), v = dense(data), multipliers(kind)
    assert_allclose([v.mean(), v.var(), np.mean(v**3)], [0, 1, skew], atol=0.025)
    V, test = v * rho[:, None], kmd(FORMULA, data).fit().spec_test("bootstrap", multiplier=kind)
    assert_allclose(test.null_distribution, np.sum(V * (Kp @ V), axis=0) / 300)
    assert test.pvalue == (1 + np.sum(test.null_distribution >= test.statistic)) / 1000


def test_corrected_draws(data):
    _, Kp, rho, M = dense(data)
    r, h = M @ rho, M.diagonal()
    R = np.column_stack([r, M @ (multipliers("rademacher") * (r / h**0.5)[:, None])])
    S = (np.sum(R * (Kp @ R), axis=0) - Kp.diagonal() / h @ R**2) / np.sum(R**2, axis=0)
    test = kmd(FORMULA, data).fit().spec_test()
    assert_allclose([test.statistic, *test.null_distribution], S, atol=1e-9)


def test_spectral_law_and_local_power(data):
    (_, Kp, rho, _), res = dense(data), kmd(FORMULA, data).fit()
    V = np.random.default_rng(1).standard_normal((300, 40_000)) * rho[:, None]
    null, test = np.sum(V * (Kp @ V), axis=0) / 300, res.spec_test("spectral")
    assert test.pvalue == pytest.approx(np.mean(null > test.statistic), abs=0.01)
    V += 2 * data[["w"]].to_numpy() ** 2 / 300**0.5
    power = np.mean(np.sum(V * (Kp @ V), axis=0) / 300 > test.critical_values[0.05])
    assert res.local_power("2 * w**2") == pytest.approx(power, abs=0.01)


def test_u_statistic(data):
    (K, _, rho, _), model = dense(data), kmd(FORMULA, data)
    K = K - np.eye(300)
    assert_allclose(
        model.fit(statistic="U").params, ref.fit(data.y, ref.ones_and(data, "x", "w"), K)[0]
    )
    drawn, limit = (
        model.fit().spec_test(method, statistic="U") for method in ("bootstrap", "spectral")
    )
    assert drawn.statistic == pytest.approx(rho @ K @ rho / 299)
    assert drawn.pvalue == pytest.approx(limit.pvalue, abs=0.07)


@pytest.mark.parametrize("df", [1, 3, 200])
@pytest.mark.parametrize("p", [0.999, 0.5, 0.05, 1e-12])
def test_mixture_tail(df, p):
    assert SquaredNormals(np.ones(df)).sf(stats.chi2.isf(p, df)) == pytest.approx(p, rel=1e-6)
    assert SquaredNormals(np.ones(df), means=0.5).sf(
        stats.ncx2.isf(p, df, df / 4)
    ) == pytest.approx(p, rel=1e-5)


@pytest.mark.parametrize("dependence", [Serial(6, 2), Clustered(6, np.array([1, 0, 1, 2, 2, 0]))])
def test_multipliers_have_the_covariance_weights(dependence):
    v = dependence.multipliers(np.random.default_rng(0), "rademacher", 40_000)
    assert_allclose(v @ v.T / 40_000, dependence.meat(np.eye(6).__getitem__, 6), atol=0.03)


def test_nothing_to_test(data):
    res = kmd("y ~ x | d", data, controls="w").fit()
    assert np.isnan(res.spec_test().pvalue) and "Nothing to test" in str(res.summary())


def test_adaptive_names_variable_and_equation(data):
    data["y2"] += 1.5 * np.sin(5 * data.w)
    test = kmd("y + y2 ~ x + w | z + z2 + w", data).fit().spec_test("adaptive")
    assert (test.driver, test.equation) == ("variable w", "y2") and test.pvalue < 0.02


def test_strength(data):
    K, _, _, M = dense(data)
    x, Kt = M @ data.x, ref.projected(K, ref.ones_and(data, "w"))
    assert kmd(FORMULA, data).fit().strength["x"] == pytest.approx(
        x @ Kt @ x / (Kt.diagonal() @ x**2)
    )
    with pytest.warns(KMDWarning, match="Weak identification"):
        twins = kmd("y ~ x + I(x + y2/5 + x/5) | z", data).fit()
    assert (twins.strength < 10).all()


def test_null_imposed_test_and_its_set(data, monkeypatch):
    (K, _, _, M), res = dense(data), kmd(FORMULA, data).fit()
    e = M @ (data.y - 0.9 * data.x)
    V = M @ (multipliers("rademacher") * (e / M.diagonal() ** 0.5)[:, None])
    assert_allclose(res.weak_iv_test(0.9).null_distribution, np.sum(V * (K @ V), axis=0) / 300)
    intervals = res.weak_iv_conf_set().intervals
    high = intervals[-1][1]
    assert res.weak_iv_test(high - 1e-7).pvalue > 0.05 >= res.weak_iv_test(high + 1e-7).pvalue
    written = kmd("y = a + b*x + c*w | z + w", data, start=dict.fromkeys("abc", 0)).fit()
    assert written.weak_iv_conf_set().intervals[-1][1] == pytest.approx(high, abs=0.005)
    monkeypatch.setattr(weak_iv, "MULTIPLIER_ROWS", 0)
    assert res.weak_iv_conf_set().intervals[-1][1] == pytest.approx(high, abs=0.03)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
def test_unbounded_and_empty_sets(data):
    data["noise"] = data.y2 + data.x
    assert "unbounded" in str(kmd("noise ~ w | z", data).fit().weak_iv_conf_set(0.01))
    empty = kmd("I(y + 3*z**2) ~ x | z", data).fit().weak_iv_conf_set()
    assert empty.intervals == [] and 1.0 not in empty and "empty" in str(empty)


def test_a_value_that_cannot_be_tested_stays_in_the_set(data, monkeypatch):
    res, expand = kmd("y = a + b*x | z", data, start={"a": 0, "b": 0}).fit(), weak_iv.expand

    def failing(problem, params):
        if abs(problem.model.residuals(params).std() - (data.y - 2 * data.x).std()) < 0.4:
            raise IdentificationError("Not identified.")
        return expand(problem, params)

    assert 2 not in res.weak_iv_conf_set(n_boot=99)
    monkeypatch.setattr(weak_iv, "expand", failing)
    with pytest.warns(InferenceWarning, match="could not be computed"):
        assert 2 in res.weak_iv_conf_set(n_boot=99)


def test_wald_tests_match_statsmodels(data):
    # With a linear kernel a regression is ordinary least squares.
    res = kmd("y ~ x + I(x**2) + d", data, kernel=lambda A, B: 1 + A @ B.T).fit(use_t=True)
    ols = sm.OLS(data.y, res.model.exog).fit(cov_type="HC0", use_t=True)
    assert_allclose(res.conf_int(), ols.conf_int())
    assert res.f_test("x = 1, I(x**2) = 0").pvalue == pytest.approx(
        float(ols.f_test("x1 = 1, x2 = 0").pvalue)
    )
    assert_allclose(res.t_test("x - 2*d = 1").pvalue, ols.t_test("x1 - 2*x3 = 1").pvalue)
    assert_allclose(res.wald_test_terms().table.pvalue, ols.pvalues, rtol=1e-6)


def test_delta_method(data):
    res = kmd(FORMULA, data).fit()
    (_, b, c), found = res.params, res.delta_method("x / w")
    gradient = np.array([0, 1 / c, -b / c**2])
    assert found.sd[0] == pytest.approx((gradient @ res.cov_params() @ gradient) ** 0.5, rel=1e-7)
    assert res.wald_test_nonlinear(lambda p: p["x"] / p["w"]).statistic == pytest.approx(
        (b / c / found.sd[0]) ** 2
    )
    assert res.wald_test_nonlinear("x = 1, w = 0").statistic == pytest.approx(
        res.wald_test("x = 1, w = 0").statistic
    )


def test_efficient_reaches_least_squares_and_helps_a_system(make_data):
    data = make_data(600).eval("h = w + z2 + y2 + x")
    better, ols = (
        kmd("h ~ w + z2", data).fit().efficient(),
        sm.OLS(data.h, ref.ones_and(data, "w", "z2")).fit(),
    )
    assert np.abs((better.params.to_numpy() - ols.params) / ols.bse).max() < 0.3
    first = kmd("y + y2 ~ x | z + z2", data, controls="w").fit()
    assert first.efficient().bse["y2_x"] < first.bse["y2_x"]
