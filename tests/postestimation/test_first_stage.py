"""First stages and their diagnostics, beside linearmodels, pyfixest and Stata."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
import statsmodels.sandbox.regression
from comparing import clustered
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from kmdstats import KMD, kmd
from kmdstats.errors import DataWarning, KMDWarning, UnsupportedError
from kmdstats.postestimation.first_stages import binned, dummies

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")


def test_griliches_as_in_ivreg2():
    folder = Path(statsmodels.sandbox.regression.__file__).parent / "tests"
    men = pd.read_stata(folder / "griliches76.dta")
    formula = "lw ~ expr + tenure + rns + smsa + C(year) + [s + iq ~ med + kww + age + mrt]"
    res = kmd(formula, men).fit(estimator="2sls")
    assert_allclose([res.params["s"], res.bse["s"]], [0.1724253, 0.0207395], rtol=1e-5)
    assert res.first_stage().kleibergen_paap == pytest.approx(11.461428, rel=1e-6)
    assert res.compare().tests.loc["hansen", "statistic"] == pytest.approx(11.601481, rel=1e-6)


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "robust"}),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, {"cov_type": "kernel", "bandwidth": 3}),
    ],
)
def test_equal_to_linearmodels(data, weights, ours, theirs):
    formula = "y ~ 1 + w + [x ~ z + z2 + d + year]"
    peer = IV2SLS.from_formula(formula, data, weights=weights and data[weights]).fit(**theirs)
    res = kmd(formula, data, weights=weights).fit(estimator="2sls", **ours)
    found, expected = res.first_stage(), peer.first_stage.individual["x"]
    assert_allclose(found.params["x"][expected.params.index], expected.params)
    assert_allclose(found.bse["x"][expected.params.index], expected.std_errors)
    row = peer.first_stage.diagnostics.loc["x"]
    assert_allclose(
        found.diagnostics.loc["x", ["partial_r2", "F"]],
        [row["partial.rsquared"], row["f.stat"] / 4],
    )
    assert res.rsquared == pytest.approx(peer.rsquared)


def test_equal_to_pyfixest(data):
    # pyfixest's effective F does not take the controls out of the instruments, so there are none.
    formula = "y ~ 1 | year | x ~ z + z2"
    peer = pyfixest.feols(formula, data, vcov={"CRV1": "firm"})
    peer.IV_Diag()
    res = kmd(formula, data).fit(estimator="2sls", cov_type="cluster", cov_kwds={"groups": "firm"})
    assert_allclose(res.bse["x"], peer.se()["x"])
    found = res.first_stage().diagnostics.loc["x"]
    assert_allclose(found[["F", "effective_F"]], [peer._f_stat_1st_stage, peer._eff_F], rtol=1e-6)


def test_reduced_form_and_conditional_f(data):
    data["x2"] = data.z2 + data.y2
    found = kmd("y ~ x + x2 | z + z2 + d", data, controls="w").fit(cov_type="HC1").first_stage()
    reduced = smf.ols("y ~ z + z2 + d + w", data).fit(cov_type="HC1")
    assert_allclose(found.bse["y"][reduced.bse.index], reduced.bse)
    given = IV2SLS.from_formula("x ~ 1 + w + [x2 ~ z + z2 + d]", data).fit().resids
    test = smf.ols("e ~ z + z2 + d + w", data.assign(e=given)).fit(cov_type="HC1")
    expected = test.wald_test("z = 0, z2 = 0, d = 0", scalar=True).statistic / 2
    assert found.diagnostics.loc["x", "conditional_F"] == pytest.approx(expected)


def test_curvature_is_measured_tested_and_drawn(data):
    data["bent"] = data.z**2 + data.w
    found = kmd("y ~ bent | z", data).fit().first_stage()
    row = found.diagnostics.loc["bent"]
    assert row.partial_r2 < 0.05 and row.curvature_pvalue < 0.01
    assert row.curved_r2 == pytest.approx(1 - data.w.var() / data.bent.var(), abs=0.03)
    _, (grid, line), (_, curve) = (each.get_data() for each in found.plot().axes[0].lines)
    assert_allclose(line, smf.ols("bent ~ z", data).fit().predict(pd.DataFrame({"z": grid})))
    assert np.abs(curve - grid**2).max() < 0.5
    plt.close("all")
    straight = kmd("y ~ x | z", data).fit().first_stage().diagnostics.loc["x"]
    assert straight.curvature_pvalue > 0.05 and straight.curved_r2 < straight.partial_r2 + 0.01


def test_systems_arrays_and_nonlinear_models(data):
    plain = kmd("y ~ x + w | z + w", data).fit().first_stage().diagnostics.loc["x", "F"]
    ones = data.assign(const=1.0)
    others = [
        kmd("y + y2 ~ x + w | z + w", data),
        kmd("ye = exp(a + b*x + c*w) | z + w", data, start=dict.fromkeys("abc", 0)),
        KMD(data.y, ones[["const", "x", "w"]], ones[["const", "z", "w"]]),
    ]
    for model in others:
        assert model.fit().first_stage().diagnostics.loc["x", "F"] == pytest.approx(plain)
    market = (
        kmd({"a": "y ~ 1 + w + [x ~ z]", "b": "y2 ~ 1 + z + [x ~ w]"}, data).fit().first_stage()
    )
    assert market.diagnostics.loc["a_x", "F"] == pytest.approx(plain)
    assert list(market.kleibergen_paap.index) == ["a", "b"] and "b_x" in str(market)
    with pytest.raises(UnsupportedError, match="first_stage needs an endogenous"):
        kmd("y ~ x", data).fit().first_stage()


@pytest.mark.parametrize("cov_type", ["HC1", "HC3"])
def test_with_one_regressor_kleibergen_paap_is_the_f(data, cov_type):
    found = kmd("y ~ x | z + z2", data, absorb="firm").fit(cov_type=cov_type).first_stage()
    assert found.kleibergen_paap == pytest.approx(found.diagnostics.loc["x", "F"])


@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
@pytest.mark.parametrize("fit", [{}, {"cov_type": "HC1"}, clustered("pair")], ids=str)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | C(year)", {}),
        ("y ~ x + y2 + w | C(year) + z + w", {"weights": "wt", "controls": "z2"}),
        ("y ~ x | C(year):d + C(year):z", {"absorb": "g + firm"}),
    ],
)
def test_sparse_dummies_give_what_dense_ones_do(make_data, formula, options, fit, monkeypatch):
    data = make_data(900).assign(pair=np.arange(900) // 2)
    res = kmd(formula, data, **options).fit(estimator="2sls", **fit)
    found = res.first_stage()
    monkeypatch.setattr(dummies, "MANY_DUMMIES", 1_000)
    expected = res.first_stage()
    for name in ("params", "bse"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), rtol=1e-7)
    assert_allclose(found.diagnostics.iloc[:, :6], expected.diagnostics.iloc[:, :6], rtol=1e-7)
    assert found.kleibergen_paap == pytest.approx(expected.kleibergen_paap)


def test_bins_from_a_sample_of_rows_average_all_of_them(make_data, monkeypatch):
    monkeypatch.setattr(binned, "SORTED_ROWS", 2_000)
    frame = make_data(20_000).assign(x=lambda rows: 2 * rows.z + rows.x / 100)
    centres, means = kmd("y ~ x | z", frame).fit().first_stage().plot().axes[0].lines[0].get_data()
    exact = frame.groupby(pd.qcut(frame.z, 20), observed=True)[["z", "x"]].mean()
    assert_allclose(centres, exact.z, atol=0.1)
    assert_allclose(means, 2.015 * centres + 0.003, atol=0.005)


def test_the_curve_of_a_dummy_joins_its_two_means_however_rare_it_is(make_data, monkeypatch):
    monkeypatch.setattr(binned, "SORTED_ROWS", 50)
    frame = make_data(3_000).assign(rare=lambda rows: 1 * (rows.z > 2.7))
    with pytest.warns(KMDWarning):
        res = kmd("y ~ x | rare", frame).fit(estimator="2sls")
    points, _, curve = res.first_stage().plot().axes[0].lines
    expected = frame.groupby("rare").x.mean().reset_index()
    assert_allclose(points.get_xydata(), expected, atol=1e-9)
    assert_allclose(curve.get_xydata(), expected, atol=1e-9)


@pytest.mark.parametrize("n", [9, 400])
def test_the_plotted_curve_is_local_least_squares(n):
    rng = np.random.default_rng(0)
    axis, values, weights = np.sort(rng.standard_t(3, n)) + 50, rng.random(n), rng.random(n)
    grid = np.linspace(axis[1], axis[-2], 7)
    expected = []
    for gaps in axis - grid[:, None]:
        width = max(np.sort(np.abs(gaps))[min(20, n - 1)], 0.04 * np.ptp(grid))
        local = weights * np.exp(-0.5 * (gaps / width) ** 2)
        expected.append(np.polyfit(gaps, values, 1, w=np.sqrt(local))[1])
    assert_allclose(binned._local_line(axis, values, weights, grid), expected)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
@pytest.mark.parametrize("terms", ["t + I(t**2)", "I(t + 1e4)", "C(judge):I(t + 1e6)"])
@pytest.mark.parametrize("absorb", [None, "court"])
def test_instruments_far_from_zero_beside_many_dummies(terms, absorb):
    rng = np.random.default_rng(0)
    judge, court, year = rng.integers([30, 7, 10], size=(4_000, 3)).T
    v, e = rng.standard_normal((2, 4_000))
    x = 0.05 * (year - 3) ** 2 + v
    frame = pd.DataFrame({"y": x + v + e, "x": x, "judge": judge, "court": court})
    centred = terms.replace("1e4", "0").replace("1e6", "0")
    found, expected = (
        kmd(f"y ~ x | C(judge) + {each}", frame.assign(t=year + start), absorb=absorb)
        .fit(estimator="2sls")
        .first_stage()
        for each, start in ((terms, 2001.0), (centred, 0.0))
    )
    assert len(found.params) == len(expected.params)
    assert_allclose(found.diagnostics.iloc[:, :3], expected.diagnostics.iloc[:, :3], rtol=1e-5)


@pytest.mark.parametrize(("terms", "start"), [("t", 1e8), ("(t + I(t**2) + I(t**3))", 2_000)])
def test_a_first_stage_reports_instruments_lost_to_rounding(make_data, terms, start):
    data = make_data()
    frame = data.assign(t=data.z + start, judge=np.arange(len(data)) % 30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = kmd(f"y ~ x | C(judge):{terms}", frame, absorb="judge").fit(estimator="2sls")
    with pytest.warns(DataWarning, match="instruments were left out"):
        res.first_stage()


def test_a_negative_two_way_variance_is_repaired_as_in_a_fit():
    def with_warnings(work):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            return work(), any("negative" in str(each.message) for each in raised)

    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
    repairs = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.standard_normal((300, 4)), columns=["y", "x", "z", "w"])
        frame = frame.eval("z = z + w").assign(firm=frame.index % 7, year=frame.index % 5)
        first = with_warnings(
            lambda f=frame: (
                kmd("y ~ x | z", f, controls="w").fit(estimator="2sls", **two_way).first_stage()
            )
        )[0]
        ols, is_repaired = with_warnings(
            lambda f=frame: kmd("x ~ z | z", f, controls="w").fit(estimator="ols", **two_way)
        )
        repairs += is_repaired
        assert_allclose(first.bse["x"][ols.bse.index], ols.bse)
    assert repairs


def test_the_plotted_curve_stays_among_the_data_in_a_gap():
    axis = np.random.default_rng(0).standard_normal(2_000) + np.repeat([0, 200], 1_000)
    curve = np.tanh(axis - np.repeat([0, 200], 1_000))
    smooth = binned._points(axis, curve, curve, np.ones(2_000), np.arange(2_000))[-1]
    assert np.abs(smooth).max() <= 1
