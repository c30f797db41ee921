"""Marginal effects beside the delta method on derivatives written by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from comparing import clustered
from numpy.testing import assert_allclose

from kmdstats import KMDError, kmd
from kmdstats.errors import InferenceWarning, OptionError, UnsupportedError


def assert_equal(found, res, function):
    expected = res.delta_method(function)
    assert_allclose(found.margeff, expected.effect, rtol=1e-5)
    assert_allclose(found.margeff_se, expected.sd, rtol=1e-4)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-4, atol=1e-6)


def test_squares_and_interactions(data):
    res = kmd("y ~ x + I(x**2) + x:w + x:d", data, controls="w", weights="wt").fit(use_t=True)

    def slope(p, x):
        return np.average(
            p["x"] + 2 * p["I(x ** 2)"] * x + p["x:w"] * data.w + p["x:d"] * data.d, weights=data.wt
        )

    assert_equal(res.get_margeff("x"), res, lambda p: slope(p, data.x))
    assert_equal(res.get_margeff("x", at={"x": [0, 2]}), res, lambda p: [slope(p, 0), slope(p, 2)])
    assert_equal(res.get_margeff("x", at="mean"), res, lambda p: slope(p, data.x))
    assert_equal(
        res.get_margeff("d"), res, lambda p: p["x:d"] * np.average(data.x, weights=data.wt)
    )


def test_elasticities(data):
    data = data.assign(price=np.exp(data.x), sales=np.exp(data.y), level=data.y + 20)
    logs = kmd("np.log(sales) ~ log(price) | z", data).fit()
    assert_equal(logs.get_margeff("price", "eyex"), logs, lambda p: p["log(price)"])
    points = kmd("I(100 * np.log10(sales)) ~ log(price) | z", data).fit()
    assert_equal(points.get_margeff("price", "eyex"), logs, lambda p: p["log(price)"])
    res = kmd("level ~ x | z", data).fit()
    fitted = lambda p: p["Intercept"] + p["x"] * data.x  # noqa: E731
    assert_equal(res.get_margeff("x", "eydx"), res, lambda p: np.mean(p["x"] / fitted(p)))
    assert_equal(res.get_margeff("x", "eyex"), res, lambda p: np.mean(p["x"] * data.x / fitted(p)))
    assert_equal(res.get_margeff("x", "dyex"), res, lambda p: p["x"] * data.x.mean())


def test_nonlinear_equations_systems_and_levels(data):
    res = kmd("ye = exp(a + b*x) | z", data, start={"a": 0, "b": 0}).fit()
    assert_equal(res.get_margeff("x"), res, lambda p: np.mean(p.b * np.exp(p.a + p.b * data.x)))
    system = kmd("y + y2 ~ x | z", data, controls="g").fit()
    assert_equal(system.get_margeff("x"), system, "y_x, y2_x")
    names = ["y_g[T.b]", "y2_g[T.b]", "y_g[T.c]", "y2_g[T.c]"]
    assert_equal(system.get_margeff("g"), system, lambda p: p[names])


def test_a_spline_to_its_ends(data):
    res = kmd("y ~ bs(x, df=4)", data).fit()
    layout = patsy.dmatrix("bs(x, df=4)", data).design_info
    low, high = (np.clip(data.x + h, data.x.min(), data.x.max()) for h in (-1e-6, 1e-6))
    below, above = (np.asarray(patsy.dmatrix(layout, {"x": x})) for x in (low, high))
    slopes = np.mean((above - below) / (high - low).to_numpy()[:, None], axis=0)
    assert_equal(res.get_margeff("x"), res, lambda p: slopes @ p)


def test_absorbed_effects_give_the_level_of_an_elasticity(data):
    data["y"] += 20
    dummies, absorbed = (
        kmd("y ~ x | z", data, **{role: "g"}).fit().get_margeff("x", "eydx")
        for role in ("controls", "absorb")
    )
    assert_allclose(absorbed.margeff, dummies.margeff)
    assert_allclose(absorbed.margeff_se, dummies.margeff_se)


@pytest.mark.parametrize(
    ("formula", "arguments", "error", "message"),
    [
        ("y ~ x", ["z"], OptionError, "not a column on the right"),
        ("y ~ x + lag(x)", ["x"], UnsupportedError, "reads other rows"),
        ("y ~ x + I(x > 0)", ["x"], UnsupportedError, "step function"),
        ("y ~ x + I(1*(wt > 2))", ["wt"], UnsupportedError, "step function"),
        ("y ~ x + sqrt(wt - 1)", ["wt"], UnsupportedError, "no finite derivative at wt = 1"),
        ("y ~ x + np.round(w)", ["w"], UnsupportedError, "step function"),
        ("y ~ x", ["x", "eyex"], UnsupportedError, "zero or negative"),
        ("np.arcsinh(y) ~ x", ["x", "eydx"], UnsupportedError, "neither an outcome nor its log"),
        ("y ~ x", ["x", "dydx", {"x": "a"}], OptionError, "finite numbers"),
        ("y ~ d", ["d", "eyex"], UnsupportedError, "discrete"),
        ("y ~ x", ["x", "dydx", "modal"], OptionError, "at must be"),
    ],
)
def test_refusals(data, formula, arguments, error, message):
    with pytest.raises(error, match=message):
        kmd(formula, data).fit().get_margeff(*arguments)


def test_plot_fit_shows_the_data_net_of_the_controls(data):
    res = kmd("I(y + 50*w) ~ x | z", data, controls="w").fit()
    x, y = res.plot_fit("x").axes[0].collections[-1].get_offsets().T
    assert_allclose(y, res.predict({"x": x, "w": data.w.quantile(0.5, "lower")}) + res.resid)
    plt.close("all")
    assert abs(np.corrcoef(x, data.w)[0, 1]) < 1e-9
    expected = res.rsquared
    res.remove_data()
    assert res.rsquared == expected > 0.99


@pytest.fixture
def counts(data):
    means = np.exp(0.5 + 0.4 * data.x + 0.2 * data.w + 0.3 * (data.g == "b"))
    return data.assign(visits=np.random.default_rng(1).poisson(means))


@pytest.mark.filterwarnings("ignore:Few effective")
@pytest.mark.parametrize("role", ["controls", "absorb"])
def test_poisson_effects_of_all_variables_equal_statsmodels(counts, role):
    theirs = smf.glm("visits ~ x + w + g", counts, family=sm.families.Poisson()).fit(cov_type="HC0")
    expected = theirs.get_margeff().summary_frame().loc[["x", "w"]].iloc[:, :2]
    res = kmd("visits ~ x + w", counts, family="poisson", **{role: "g"}).fit(estimator="ols")
    assert_allclose(res.get_margeff().summary_frame().loc[["x", "w"]].iloc[:, :2], expected, 1e-5)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.InferenceWarning")
@pytest.mark.parametrize("role", [{"absorb": "firm"}, {"controls": "C(firm)"}])
def test_effects_nested_in_the_clusters_add_their_noise(counts, role):
    """The effect is b times the mean count, whose noise the clusters' sums cancel."""
    model = kmd("visits ~ x", counts, family="poisson", **role)
    res = model.fit(estimator="ols", cov_type="cluster", cov_kwds={"groups": "firm"})
    share = res.fittedvalues / res.fittedvalues.groupby(counts.firm).transform("sum")
    of_mean = np.sum(res.resid**2 / (1 - share)) / res.nobs**2
    expected = np.hypot(res.bse.x * res.fittedvalues.mean(), res.params.x * of_mean**0.5)
    assert_allclose(res.get_margeff("x").margeff_se, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Few effective")
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("np.log1p(pay)", lambda pay: 1 / (1 + pay)),
        ("np.arcsinh(pay)", lambda pay: (1 + pay**2) ** -0.5),
        ("log(pay + 1e-9)", lambda pay: 1 / (pay + 1e-9)),
        ("I(pay**1.5)", lambda pay: 1.5 * pay**0.5),
    ],
)
def test_each_row_gets_a_step_that_suits_it(data, term, slope):
    data["pay"] = np.where(data.d, np.exp(11 + 2 * data.w), 0)
    res = kmd(f"y ~ {term}", data).fit(estimator="ols")
    assert_allclose(
        res.get_margeff("pay").margeff, res.params.iloc[1] * slope(data.pay).mean(), 1e-5
    )


@pytest.mark.parametrize(
    ("options", "variable"),
    [
        ({"controls": "age + I(age**2)", "absorb": "firm + t"}, "age"),
        ({"controls": "I(age**2)", "absorb": "firm + t"}, "age"),
        ({"controls": "C(firm) + C(t) + treated:w"}, "treated"),
        ({"controls": "w + twice"}, "w"),
        ({"controls": "w + twice"}, "twice"),
    ],
)
def test_an_effect_that_is_not_identified_gets_no_number(data, options, variable):
    data = data.assign(t=data.index // 50, twice=2 * data.w, treated=data.firm % 2)
    data["age"] = 20 + data.firm % 7 + data.t
    res = kmd("y ~ x | z", data, **options).fit(**clustered("year"))
    with pytest.warns(InferenceWarning, match=f"Not identified.*{variable}"):
        assert res.get_margeff(variable).summary_frame().isna().all(axis=None)
    assert_allclose(res.get_margeff("x").margeff, res.params.x)


def test_a_repeated_control_leaves_its_effect_identified(data):
    res = kmd("y ~ x | z", data, controls="w + I(2 * w)").fit()
    assert_allclose(res.get_margeff("w").margeff, res.params.w)


def test_all_effects_say_which_variables_have_none(data):
    found = kmd("y ~ x + I(w > 0) + d", data).fit().get_margeff()
    assert found.labels == ["x", "d: 1 against 0"]
    assert "w is left out" in str(found)


def test_an_elasticity_with_a_lead_on_the_left(data):
    res = kmd("log(lead(p)) ~ x", data.assign(p=np.exp(data.y))).fit(estimator="ols")
    assert_allclose(res.get_margeff("x", "eydx").margeff, res.params.x)


@pytest.mark.filterwarnings("ignore:Few effective")
def test_intervals_of_an_exponential_mean_equal_statsmodels(counts):
    far = {"x": [-30.0, 0.0, 9.0]}
    theirs = smf.glm("visits ~ x", counts, family=sm.families.Poisson()).fit(cov_type="HC0")
    res = kmd("visits ~ x", counts, family="poisson").fit(estimator="ols")
    assert_allclose(
        res.get_prediction(far).summary_frame(), theirs.get_prediction(far).summary_frame(), 1e-5
    )


def test_levels_that_are_intervals(data):
    res = kmd("y ~ x + band", data.assign(band=pd.qcut(data.w, 3))).fit()
    assert_allclose(res.get_margeff("band").margeff, res.params.filter(like="band"))


def test_an_effect_that_is_zero_by_construction_is_not_significant(data):
    found = kmd("y ~ x + center(x):d", data).fit().get_margeff("d")
    assert found.margeff == 0 and np.isnan(found.pvalues).all()


@pytest.mark.parametrize(("column", "level"), [("g", "zz"), ("wt", 9)])
def test_an_unknown_level_in_at_is_refused(data, column, level):
    with pytest.raises(KMDError, match=str(level)):
        kmd(f"y ~ x * C({column})", data).fit().get_margeff(at={column: level})
