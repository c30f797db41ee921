"""2SLS and OLS against linearmodels, statsmodels and Stata."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import reference as ref
import statsmodels
import statsmodels.api as sm
import statsmodels.formula.api as smf
from comparing import assert_same_fit, clustered, linearmodels_options
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from kmdstats import KMD, kmd
from kmdstats.errors import (
    DataWarning,
    IdentificationError,
    KMDWarning,
    OptionError,
    UnsupportedError,
)
from kmdstats.fitting.estimators.two_stage import projection

pytestmark = pytest.mark.filterwarnings(
    "ignore::kmdstats.errors.WeakInstrumentWarning", "ignore:Many instruments"
)
KINDS = ["HC0", "HC1", "cluster", "two-way", "HAC"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("instruments", ["z + z2", "z + g", "g:C(d) + z:g", "z + I(2*z) + C(year)"])
@pytest.mark.filterwarnings("ignore:The first stage's scores cancel")
def test_two_stage_equals_linearmodels(data, kind, weights, instruments):
    ours, theirs = linearmodels_options(data, kind)
    model = kmd(f"y ~ x | {instruments}", data, controls="w", weights=weights)
    res, W = model.fit(estimator="2sls", **ours), ref.ones_and(data, "w")
    left, values, _ = np.linalg.svd(ref.annihilator(W) @ patsy.dmatrix(instruments, data))
    excluded = left[:, : np.count_nonzero(values > 1e-9)]
    other = IV2SLS(data.y, W, data.x, excluded, weights=weights and data.wt).fit(**theirs)
    assert_allclose(res.params.iloc[[0, 2, 1]], other.params, rtol=1e-8)
    assert_allclose(res.cov_params(column=[0, 2, 1]), other.cov, rtol=1e-7)


@pytest.mark.parametrize("kind", [*KINDS, "misspecified"])
@pytest.mark.parametrize("weights", [None, "wt"])
def test_ols_equals_statsmodels(data, kind, weights):
    groups = {"cluster": data.firm, "two-way": data[["firm", "year"]].to_numpy()}.get(kind)
    options = {"cov_type": kind, "cov_kwds": {"maxlags": 4} if kind == "HAC" else None}
    options = options if groups is None else clustered(groups)
    res = kmd("y ~ x | z", data, controls="w", weights=weights).fit(estimator="ols", **options)
    other = sm.WLS(data.y, ref.ones_and(data, "x", "w"), data.wt if weights else 1.0)
    other = other.fit(**({"cov_type": "HC0"} if kind == "misspecified" else options))
    assert_allclose(res.params, other.params)
    assert_allclose(res.cov_params(), other.cov_params(), rtol=1e-7)
    assert res.endogenous == [] and res.strength.empty


def test_griliches_as_in_stata():
    file = Path(statsmodels.__file__).parent / "sandbox/regression/tests/griliches76.dta"
    controls = "expr + tenure + rns + smsa + C(year)"
    model = kmd("lw ~ s + iq | med + kww + age + mrt", pd.read_stata(file), controls=controls)
    res = model.fit(estimator="2sls")
    assert_allclose([res.params["s"], res.bse["s"]], [0.1724253, 0.0207395], atol=1e-7)


def test_exogenous_regressors_are_their_own_instruments_however_the_model_is_written(data):
    X, Z = np.c_[np.ones(300), data.x, data.w**2], np.c_[data.z, data.z2, data.w]
    other = IV2SLS(data.y, X[:, [0, 2]], data.x, Z).fit()
    for model in [
        kmd("y ~ x + I(w**2) | z + z2 + w", data),
        KMD(data.y, X, Z),
        kmd("y = a + b*x + c*w**2 | z + z2 + w", data, start=dict.fromkeys("abc", 0)),
        KMD.from_residuals(lambda p: data.y - X @ p.to_numpy(), Z, dict.fromkeys("abc", 0)),
    ]:
        res = model.fit(estimator="2sls")
        assert_allclose(res.params.iloc[[0, 2, 1]], other.params, rtol=1e-6)
        assert_allclose(res.bse.iloc[[0, 2, 1]], other.std_errors, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["2sls", "ols"])
def test_effects_and_systems(data, estimator):
    options = {"estimator": estimator, "cov_type": "HC1"}
    system = kmd("y + y2 ~ x | z + C(year)", data, absorb="firm + g").fit(**options)
    alone = kmd("y2 ~ x | z + C(year)", data, controls="C(firm) + g").fit(**options)
    assert_allclose(
        [system.params["y2_x"], system.bse["y2_x"]], [alone.params["x"], alone.bse["x"]]
    )


@pytest.mark.parametrize("estimator", ["2sls", "ols"])
def test_nonlinear_least_squares(data, estimator):
    res = kmd("ye = exp(a + b*x) | z + z2", data, start={"a": 0, "b": 0}).fit(estimator=estimator)
    X = ref.ones_and(data, "x")
    P = np.eye(300) - (estimator == "2sls") * ref.annihilator(ref.ones_and(data, "z", "z2"))
    beta = least_squares(lambda b: P @ (data.ye - np.exp(X @ b)), [0, 0], xtol=1e-14, ftol=1e-14).x
    A = P @ (X * np.exp(X @ beta)[:, None])
    influence = (A * (data.ye.to_numpy() - np.exp(X @ beta))[:, None]) @ np.linalg.inv(A.T @ A)
    assert_allclose([res.params, res.bse], [beta, np.linalg.norm(influence, axis=0)], rtol=1e-6)


def test_misspecified_two_stage_is_the_derivative_in_each_rows_weight(data):
    def fit(weights, **options):
        return kmd("y ~ x | z + z2 + w", data[:60], weights=weights).fit(
            estimator="2sls", **options
        )

    slopes = [
        (fit(1 + 1e-5 * row).params - fit(1 - 1e-5 * row).params) / 2e-5 for row in np.eye(60)
    ]
    assert_allclose(fit(None, cov_type="misspecified").bse, np.linalg.norm(slopes, axis=0), 1e-6)


def test_the_strength_of_two_stage_is_the_effective_f(data):
    Q = np.linalg.qr(ref.annihilator(ref.ones_and(data, "w")) @ data[["z", "z2"]].to_numpy())[0]
    noise = ref.annihilator(ref.ones_and(data, "w", "z", "z2")) @ data.x
    expected = np.sum((Q.T @ data.x) ** 2) / np.sum((Q * noise[:, None]) ** 2) * 296 / 300
    res = kmd("y ~ x | z + z2", data, controls="w").fit(estimator="2sls")
    assert res.strength["x"] == pytest.approx(expected)


def test_the_model_is_tested_at_the_kmd_estimate(data):
    model = kmd("y ~ x | z + z2", data)
    default, res = model.fit(), model.fit(estimator="2SLS")
    assert res.spec_test().pvalue == default.spec_test().pvalue
    assert "at the KMD" in str(res.summary()) and res.objective > default.objective
    assert_same_fit(res.efficient(), default.efficient())


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x + I(x**2) | z", {"estimator": "2sls"}, IdentificationError, "as many instruments"),
        ("y ~ x | z", {"estimator": "ols", "statistic": "U"}, UnsupportedError, "statistic='U'"),
        ("y ~ x | z", {"estimator": "tsls"}, OptionError, "Did you mean '2sls'"),
    ],
)
def test_refusals(data, formula, options, error, message):
    with pytest.raises(error, match=message):
        kmd(formula, data).fit(**options)


@pytest.mark.parametrize("estimator", ["liml", "gmm"])
def test_dask_refuses_by_name(data, estimator):
    with pytest.raises(UnsupportedError, match=f"estimator='{estimator}' is not supported"):
        kmd("y ~ x | z", dd.from_pandas(data, npartitions=2)).fit(estimator=estimator)


def test_ols_does_not_report_the_test_of_the_instruments():
    x, z, e = np.random.default_rng(0).standard_normal((3, 100))
    data = {"y": x + z + e, "x": x + z, "z": z}
    assert "OLS ignores" in str(kmd("y ~ x | z", data).fit(estimator="ols").summary())
    assert "p = " in str(kmd("y ~ x", data).fit(estimator="ols").summary())


def test_an_instrument_for_every_row_is_refused():
    x, e = np.random.default_rng(0).standard_normal((2, 50))
    model = kmd("y ~ x | C(row)", {"y": x + e, "x": x, "row": np.arange(50)})
    with pytest.raises(IdentificationError, match="every row"):
        model.fit(estimator="2sls")


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
@pytest.mark.parametrize(
    ("instrument", "groups", "controls"),
    [
        ("d", "d", "1"),
        ("d", "d", "w"),
        ("I(z2 * d)", "d", "d"),
        ("I(z2 * (g == 'a'))", "g", "C(g) + w"),
        ("I(z2 * (year == 3))", "year", "1"),
    ],
)
def test_an_instrument_within_one_cluster_has_no_clustered_f(data, instrument, groups, controls):
    model = kmd(f"y ~ x | {instrument}", data, controls=controls)
    covariance = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    with pytest.warns(KMDWarning, match="lie within clusters"):
        res = model.fit(estimator="2sls", **covariance)
    reference = smf.ols(f"x ~ {controls} + {instrument}", data).fit(cov_type="HC1")
    f = reference.tvalues.iloc[-1] ** 2
    assert res.strength["x"] == pytest.approx(f)
    assert res.first_stage().diagnostics[["F", "effective_F"]].isna().all(axis=None)
    if instrument == "d":
        with pytest.warns(KMDWarning, match="lie within clusters"):
            efficient = model.fit(estimator="efficient", **covariance)
        assert efficient.strength["x"] == pytest.approx(f, rel=0.02)
        res = model.fit(**covariance)
        assert res.strength["x"] == 0
        assert "with two clusters the signal" in " ".join(str(res.summary()).split())


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
def test_which_of_several_instruments_lie_within_a_cluster_decides_which_f_exists(data):
    confined = " + ".join(f"I(z2 * (year == {year}))" for year in range(5))

    def fitted(instruments, **covariance):
        model = kmd(f"y ~ x | {instruments}", data, controls="w", absorb="year")
        return model.fit(estimator="2sls", **covariance)

    by_year = {"cov_type": "cluster", "cov_kwds": {"groups": "year"}}
    res = fitted(confined, **by_year)
    assert res.strength["x"] == pytest.approx(fitted(confined).strength["x"])
    assert res.first_stage().diagnostics[["F", "effective_F"]].isna().all(axis=None)
    mixed = fitted("z + I(z2 * (year == 0))", **by_year)
    f, effective = mixed.first_stage().diagnostics.loc["x", ["F", "effective_F"]]
    assert np.isnan(f)
    assert effective == pytest.approx(mixed.strength["x"], rel=0.2)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
def test_only_the_way_of_clustering_in_which_scores_cancel_is_ignored(data):
    frame = data.assign(
        period=data.index // 50 % 2, shared=data.groupby("firm").z2.transform("first")
    )
    frame["x"] += 3 * np.sin(frame.firm**2)
    model = kmd("y ~ x | shared", frame)
    one_way, two_way = (
        model.fit(estimator="2sls", cov_type="cluster", cov_kwds={"groups": groups}).strength["x"]
        for groups in ("firm", ["firm", "period"])
    )
    assert two_way == pytest.approx(one_way)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
def test_a_regular_pattern_of_treated_clusters_keeps_its_clustered_f(make_data):
    frame = make_data(800).assign(town=np.arange(800) // 10)
    frame["treated"] = 1 * (frame.town % 8 == 0)
    # Noise that nearly sums to zero in each town makes the clustered variance suspect.
    frame["x"] = frame.treated + frame.x - 0.9 * frame.groupby("town").x.transform("mean")
    covariance = {"cov_type": "cluster", "cov_kwds": {"groups": frame.town}}
    res = kmd("y ~ x | treated", frame).fit(estimator="2sls", **covariance)
    expected = smf.ols("x ~ treated", frame).fit(**covariance).tvalues["treated"] ** 2
    assert [res.strength["x"], res.first_stage().diagnostics.F["x"]] == pytest.approx(
        [expected] * 2
    )


@pytest.fixture
def judged():
    rng = np.random.default_rng(0)
    judge, t = rng.integers(30, size=(2, 3_000))
    v, e = rng.standard_normal((2, 3_000))
    x = 0.01 * (judge % 3) * (t - 15) ** 2 + v
    return pd.DataFrame({"y": x + v + e, "x": x, "judge": judge, "court": judge % 5, "t": t})


@pytest.mark.filterwarnings("ignore:Form of controls")
@pytest.mark.parametrize(
    ("formula", "absorb", "start", "powers"),
    [
        ("y ~ 0 + x | 0 + C(judge) + t", None, 1e7, None),
        ("y ~ x | C(judge) + C(judge):t", None, 1e7, 2),
        ("y ~ x | C(judge):t", "judge", 1e7, 2),
        ("y ~ x | C(judge) * (t + I(t**2))", None, 10_000, 3),
        ("y ~ x | C(judge):(t + I(t**2) + I(t**3))", "judge", 2_000, 4),
    ],
)
def test_instruments_far_from_zero_beside_dummies(judged, formula, absorb, start, powers):
    dummies = np.eye(30)[judged.judge]
    t = (judged[["t"]].to_numpy() - 15) / 15
    instruments = np.hstack([dummies * t**p for p in range(powers)] if powers else [dummies, t])
    fitted = instruments @ np.linalg.lstsq(instruments, judged.x, rcond=None)[0]
    if powers:
        fitted -= pd.Series(fitted).groupby(judged.judge * bool(absorb)).transform("mean")
    res = kmd(formula, judged.assign(t=judged.t + start), absorb=absorb).fit(estimator="2sls")
    assert res.params["x"] == pytest.approx(fitted @ judged.y / (fitted @ judged.x), rel=1e-7)


@pytest.mark.filterwarnings("ignore:Form of controls")
@pytest.mark.parametrize(
    ("instruments", "options", "count"),
    [
        ("C(court) * t", {"controls": "w"}, 9),
        ("C(court) * (t + I(t**2))", {"controls": "w", "absorb": "month"}, 14),
        ("C(judge) * (t + I(t**2) + I(t**3))", {}, 119),
        ("C(judge) + t + I(t**2)", {"controls": "w"}, 31),
        ("w + I(1.0 * (t % 2)) + C(t % 2):I(1.0 * (t % 2))", {}, 2),
        ("C(t)", {"controls": "t + I(t**2)", "absorb": "month"}, 27),
    ],
)
@pytest.mark.parametrize("start", [1_930, 2_010, 5_000])
def test_a_calendar_year_adds_no_instrument(judged, instruments, options, count, start):
    frame = judged.assign(t=judged.t + start, w=np.sin(judged.index), month=judged.index % 12)
    res = kmd(f"y ~ x | {instruments}", frame, **options).fit(estimator="2sls")
    assert res.compare(["2sls"]).tests.df["hansen"] == count - 1


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_trend_among_the_controls_adds_no_instrument(seed):
    rng = np.random.default_rng(seed)
    year, firm, city = rng.integers([5, 20, 30], size=(20_000, 3)).T
    x, y = rng.standard_normal((2, 20_000))
    frame = pd.DataFrame({"y": y, "x": x, "year": year + 2_000, "firm": firm, "city": city})
    model = kmd("y ~ x | C(year)", frame, controls="year + I(year**2)", absorb="firm + city")
    assert projection(model.fit(estimator="ols")._fit.require_task("test").dataset).rank == 2


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "p + q + total",
        "C(judge):(p + q + total)",
        "C(court) * (p + q + total)",
        "C(court):total + p + q",
    ],
)
def test_rounding_to_float32_is_no_instrument(judged, terms):
    p, q = np.random.default_rng(1).normal(3, 1, (2, len(judged)))
    exact = judged.assign(p=p, q=q, total=p + q, x=judged.x + p)
    rounded = exact.astype(dict.fromkeys(["p", "q", "total"], "float32"))
    found, expected = (kmd(f"y ~ x | {terms}", f).fit(estimator="2sls") for f in (rounded, exact))
    assert_allclose(found.tvalues, expected.tvalues, rtol=0, atol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert_allclose(found.first_stage().params, expected.first_stage().params, atol=1e-5)


@pytest.mark.parametrize("estimator", ["2sls", "liml", "gmm"])
def test_instruments_lost_to_rounding_are_reported(judged, estimator):
    model = kmd("y ~ x | C(judge):t", judged.assign(t=judged.t + 1e7), absorb="court")
    with pytest.warns(DataWarning, match="instruments were left out"):
        model.fit(estimator=estimator)
