"""Lags and HAC covariances that go by time within units."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from comparing import assert_same_fit
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from kmdstats import kmd
from kmdstats.errors import DataError, DataWarning, FormulaError, InferenceWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore:Unsuitable lags")
CLOCK = {"time": "t", "unit": "firm"}
DATES = {
    "integers": lambda t: t + 1990,
    "quarters": lambda t: pd.period_range("1990Q1", periods=40, freq="Q")[t],
    "month ends": lambda t: pd.date_range("1990-01-31", periods=40, freq="ME")[t],
    "business days": lambda t: pd.bdate_range("2020-01-01", periods=40)[t],
}


def panel(firms=8, periods=40, phi=0.5):
    shocks = np.random.default_rng(0).standard_normal((3, firms, periods))
    z, v, e = lfilter([1], [1, -phi], shocks).reshape(3, -1)
    firm, t = np.divmod(np.arange(firms * periods), periods)
    return pd.DataFrame({"y": z + 1.5 * v + e, "x": z + v, "z": z, "firm": firm, "t": t})


def with_gaps():
    return panel().sample(frac=0.8, random_state=0)


def hac(lags, kind="HAC"):
    return {"cov_type": kind, "cov_kwds": {"maxlags": lags}}


@pytest.mark.parametrize("dates", DATES)
@pytest.mark.parametrize("late", [False, True])
def test_lags_equal_pandas_on_a_shuffled_panel_with_gaps(dates, late):
    frame = with_gaps()
    wide, keys = frame.pivot(index="t", columns="firm", values="x"), ["t", "firm"]
    moved = {"a": wide.shift(1), "b": wide.shift(-2), "c": wide.diff(3)}
    frame = frame.join(pd.concat({k: v.stack() for k, v in moved.items()}, axis=1), on=keys)
    subset = (frame.t > 10) | (not late)
    expected = kmd("y ~ a + b + c", frame, subset=subset).fit()
    dated = frame.assign(t=DATES[dates](frame.t.to_numpy())).set_index(keys)
    formula = "y ~ lag(x) + lead(x, 2) + diff(x, k=3)"
    res = kmd(formula, dated, subset=subset.to_numpy(), **CLOCK).fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(dated), expected.predict(frame))


def test_without_time_lags_go_by_row_order():
    frame = panel(firms=1, periods=200)
    assert_allclose(kmd("y ~ lag(x)", frame).fit().params, kmd("y ~ x.shift()", frame).fit().params)


@pytest.mark.parametrize(
    ("kind", "theirs"),
    [
        ("HAC", lambda d: ("hac-panel", {"groups": d.firm.to_numpy(), "use_correction": False})),
        ("hac-groupsum", lambda d: ("hac-groupsum", {"time": d.t.to_numpy()})),
    ],
)
def test_panel_covariances_equal_statsmodels(kind, theirs):
    frame = panel()
    name, keywords = theirs(frame)
    expected = smf.ols("y ~ x", frame).fit(cov_type=name, cov_kwds={"maxlags": 3, **keywords})
    model = kmd("y ~ x", frame.sample(frac=1, random_state=0), **CLOCK)
    assert_allclose(model.fit(estimator="ols", **hac(3, kind)).cov_params(), expected.cov_params())


def test_hac_follows_gaps_and_units():
    frame = with_gaps()
    res = kmd("y ~ x", frame, **CLOCK).fit(estimator="ols", **hac(3))
    t, firm = frame.t.to_numpy(), frame.firm.to_numpy()
    weights = np.maximum(1 - np.abs(t - t[:, None]) / 4, 0) * (firm == firm[:, None])
    influence = np.linalg.pinv(np.c_[np.ones(len(t)), frame.x]) * np.asarray(res.resid)
    assert_allclose(res.cov_params(), influence @ weights @ influence.T)


@pytest.mark.parametrize("kind", ["HAC", "hac-groupsum"])
def test_chosen_lags_do_not_depend_on_row_order_and_survive_saving(kind):
    frame = with_gaps()
    shuffled, ordered = (kmd("y ~ x | z", rows, **CLOCK) for rows in (frame, frame.sort_index()))
    res = pickle.loads(pickle.dumps(shuffled.fit(cov_type=kind)))
    assert_same_fit(res, ordered.fit(cov_type=kind))
    assert_same_fit(res.efficient(), ordered.fit(estimator="efficient", cov_type=kind))
    assert res.spec_test().pvalue == pytest.approx(ordered.fit(cov_type=kind).spec_test().pvalue)
    assert res.use_t and "(chosen)" in str(res.summary())


@pytest.mark.filterwarnings("error:Unsuitable lags")
def test_too_few_lags_warn_and_chosen_ones_give_larger_errors():
    model = kmd("y ~ z", panel(firms=1, periods=400, phi=0.9))
    with pytest.warns(InferenceWarning, match="Leave out maxlags"):
        short = model.fit(**hac(2))
    assert model.fit(cov_type="HAC").bse["z"] > 1.4 * short.bse["z"]
    kmd("y ~ z", panel(firms=1, periods=400, phi=0.0)).fit(**hac(2))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t // 2, CLOCK, "Remove the duplicates"),
        (lambda t: t, {"time": "t"}, "unit="),
        (lambda t: t / 4, CLOCK, "integers, periods"),
        (lambda t: 200001 + t // 12 * 100 + t % 12, CLOCK, "yyyymm,"),
        (lambda t: 20000128 + t // 12 * 10_000 + t % 12 * 100, CLOCK, "yyyymmdd"),
        (lambda t: t * 5, CLOCK, "steps of 5"),
    ],
)
def test_unusable_times_are_refused(change, options, message):
    with pytest.raises(DataError, match=message):
        kmd("y ~ lag(x)", panel().assign(t=lambda d: change(d.t)), **options)


def test_driscoll_kraay_needs_time():
    with pytest.raises(OptionError, match="time="):
        kmd("y ~ x", panel()).fit(cov_type="hac-groupsum")


def test_driscoll_kraay_warns_of_few_periods_and_refuses_one():
    with pytest.warns(InferenceWarning, match="Few effective periods.* of 5 .*cluster by"):
        kmd("y ~ x", panel(60, 5), **CLOCK).fit(cov_type="hac-groupsum")
    with pytest.raises(DataError, match="several periods"):
        kmd("y ~ x", panel(60, 1), **CLOCK).fit(cov_type="hac-groupsum")


def test_doubtful_orders_and_sparse_times_warn():
    series = panel(1, 200)
    with pytest.warns(DataWarning, match="do not rise"):
        kmd("y ~ lag(x)", series.set_axis(pd.date_range("2000", periods=200)[::-1])).fit()
    with pytest.warns(DataWarning, match="look like a panel"):
        kmd("y ~ lag(x)", panel(), absorb="firm").fit()
    with pytest.warns(DataWarning, match="few neighbours"):
        kmd("y ~ x", series.eval("t = t**2"), time="t").fit(**hac(3))


def test_an_equation_with_a_lag_must_name_its_conditioning_variables():
    with pytest.raises(FormulaError, match="after a bar"):
        kmd("y = a + b*lag(x)", panel(), start={"a": 0, "b": 0}, **CLOCK)
    res = kmd("y = a + b*lag(x) | lag(x)", panel(), start={"a": 0, "b": 0}, **CLOCK).fit()
    assert_allclose(res.params, kmd("y ~ lag(x)", panel(), **CLOCK).fit().params)
