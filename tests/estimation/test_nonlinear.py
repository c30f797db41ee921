"""Nonlinear models and the optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kmdstats import KMD, kmd
from kmdstats.errors import ConvergenceWarning

EXP, START = "ye = exp(a + b*x) | z", {"a": 0, "b": 0}


def test_four_ways_to_write_a_linear_model(data):
    start, X = dict.fromkeys("abcd", 0), np.c_[np.ones(300), data.x, data.w, data.w**2]
    first, *others = (
        model.fit()
        for model in [
            kmd("y ~ w + I(w**2) | x | z", data),
            KMD(data.y, X, np.c_[data.z, data.w, data.w**2]),
            kmd(
                "y = a + b*x + c*w + k*w**2 | z + w + I(w**2)", data, start=dict.fromkeys("abck", 0)
            ),
            KMD.from_residuals(
                lambda p: data.y - X @ p.to_numpy(),
                np.c_[data.z, data.w, data.w**2],
                start,
                jac=lambda p: -X,
            ),
        ]
    )
    for other in others:
        assert_allclose([other.params, other.bse], [first.params, first.bse], rtol=1e-6)
        assert other.spec_test().statistic == pytest.approx(first.spec_test().statistic, rel=1e-6)


@pytest.mark.parametrize("start", [{"a": -8, "b": -3}, {"a": 3, "b": 8}])
def test_poor_start_values(data, start):
    assert_allclose(
        kmd(EXP, data, start=start).fit().params,
        kmd(EXP, data, start=START).fit().params,
        rtol=1e-6,
    )


def test_global_minimum_within_bounds(data):
    data = data.eval("u = z + 1").eval("h = 1.5625*u + 1.25*u**2 + w")
    res = kmd("h = t**2*u + t*u**2", data, start={"t": -3}, bounds={"t": (-5, 5)}).fit()
    assert res.params["t"] == pytest.approx(1.25, abs=0.05)


@pytest.mark.parametrize(
    ("formula", "model", "fit", "message"),
    [
        (EXP, {"start": START}, {"maxiter": 1}, "No convergence"),
        (EXP, {"start": START, "bounds": {"b": (-1, 0.2)}}, {}, "on its bound 0.2"),
        ("y = 1 + t**2*x | z", {"start": {"t": 0.5}}, {}, "Rival minimum"),
    ],
)
def test_trouble_is_named(data, formula, model, fit, message):
    with pytest.warns(ConvergenceWarning, match=message):
        res = kmd(formula, data, **model).fit(**fit)
    assert "WARNING" in str(res.summary())
    assert res.bse.isna().any() == (message != "Rival minimum")


def test_a_rival_minimum_is_named_unless_the_interval_covers_it(data):
    # t² makes −t fit exactly as well as t, and 2t over its standard error is 4 times the slope's.
    slope = kmd("y ~ 0 + x | z", data).fit()

    def fit(slope_statistic):
        offset = slope.params["x"] - slope_statistic * slope.bse["x"]
        formula = f"y = ({offset} + t**2)*x | z"
        return kmd(formula, data, start={"t": 0.1}, bounds={"t": (-0.3, 0.3)}).fit()

    for statistic in (0.3, 0.6, 1.2):
        with pytest.warns(ConvergenceWarning, match="Rival minimum"):
            fit(statistic)
    assert "WARNING" not in str(fit(0.2).summary())


def test_the_u_statistic_names_a_rival_that_is_close_but_not_tied(data):
    model = kmd("y = 1 + t**2*x + 0.01*t | z", data, start={"t": 0.5}, bounds={"t": (-3, 3)})
    with pytest.warns(ConvergenceWarning, match="Rival minimum"):
        model.fit(statistic="U")


def test_fixed_parameters(data):
    held = kmd("y ~ x + w | z + w", data, fixed={"w": 0.5}).fit()
    assert_allclose(held.params.iloc[:2], kmd("I(y - 0.5*w) ~ x | z + w", data).fit().params)
    assert held.params["w"] == 0.5 and np.isnan(held.bse["w"])
    logs = kmd("boxcox(exp(y), lam) ~ x | z", data, start={"lam": 1}, fixed={"lam": 0}).fit()
    assert_allclose(logs.bse.iloc[:2], kmd("y ~ x | z", data).fit().bse)


def test_equation_weights_rescale_equations(data):
    def shared(factor, **options):
        system = {"a": "y = 1 + b*x | z", "c": f"{factor}*y2 = {factor}*(2 - b*x) | z"}
        return kmd(system, data, start={"b": 0}, **options).fit().params["b"]

    assert shared(1, equation_weights=[1, 9]) == pytest.approx(shared(3))
    assert shared(1) != pytest.approx(shared(3))
    assert shared(50, equation_weights="inverse_variance") == pytest.approx(
        shared(1, equation_weights="inverse_variance"), abs=1e-3
    )
