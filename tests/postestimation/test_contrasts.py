"""Tests on parameters."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import FORMULA

from kmdstats import kmd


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
