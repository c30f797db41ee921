"""Marginal effects beside the delta method on derivatives written by hand."""

import matplotlib.pyplot as plt
import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import OptionError, UnsupportedError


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
    assert_allclose(absorbed.margeff_se, dummies.margeff_se, rtol=0.03)


@pytest.mark.parametrize(
    ("formula", "arguments", "error", "message"),
    [
        ("y ~ x", ["z"], OptionError, "not a column on the right"),
        ("y ~ x + lag(x)", ["x"], UnsupportedError, "reads other rows"),
        ("y ~ x + I(x > 0)", ["x"], UnsupportedError, "step function"),
        ("y ~ x + I(1*(wt > 2))", ["wt"], UnsupportedError, "step function"),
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
