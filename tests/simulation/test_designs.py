"""The designs generate what their formulas say, and the comparators solve what they claim."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy.stats import norm, zscore

from kmdstats.simulation import DESIGNS, METHODS, Cell, comparators
from kmdstats.simulation.methods import Trial


def sample(name, n, p=3, **options):
    cell = Cell(DESIGNS[name], n, p, **options)
    return cell.design.sample(np.random.default_rng(0), cell)


def test_regression_has_toeplitz_regressors_and_the_stated_error_scale():
    arrays = sample("regression", 100_000, errors="heteroskedastic").arrays
    X = arrays["X"]
    assert_allclose(np.cov(X.T), [[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]], atol=0.02)
    standardised = (arrays["y"] - X @ [1, 1, -1]) / np.exp(0.25 * X[:, 0])
    assert_allclose([standardised.mean(), standardised.std()], [0, 1], atol=0.015)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_box_cox_outcome_transforms_back_to_the_regression(power):
    y = sample(f"boxcox_{power}", 200).arrays["y"]
    transformed = (np.sign(y) * np.abs(y) ** power - 1) / power if power else np.log(y)
    assert_allclose(transformed, 0.5 + sample("regression", 200).arrays["y"], atol=1e-10)


@pytest.mark.parametrize("name", ["iv_linear", "iv_exponential", "iv_mixed"])
def test_iv_error_is_tied_to_the_regressor_and_not_to_the_instruments(name):
    arrays = sample(name, 100_000, p=5).arrays
    x = arrays["x"]
    error = arrays["y"] - (0.5 * x if name == "iv_linear" else np.exp(1 + 0.5 * x))
    correlations = np.corrcoef([error, x - arrays["mean"], *arrays["Z"].T])[0, 1:]
    assert_allclose(correlations, [0.8, 0, 0, 0, 0, 0], atol=0.015)


def test_regression_comparators_match_statsmodels():
    draw = sample("regression", 200, errors="heteroskedastic")
    y, X = draw.arrays["y"], draw.arrays["X"]
    ols = sm.OLS(y, X).fit()
    log_variance = sm.OLS(np.log(ols.resid**2), sm.add_constant(X)).fit().fittedvalues
    assert_allclose(comparators.ols(draw), ols.params)
    assert_allclose(comparators.fwls(draw), sm.WLS(y, X, np.exp(-log_variance)).fit().params)
    assert_allclose(comparators.oracle_gmm(draw), sm.WLS(y, X, np.exp(-0.5 * X[:, 0])).fit().params)


@pytest.mark.parametrize("name", ["sieve_gmm", "sieve_additive", "oracle_gmm"])
def test_gmm_comparators_match_linearmodels(name):
    draw = sample("iv_linear", 200, p=2, errors="heteroskedastic")
    a, b = draw.arrays["Z"].T
    columns = {
        "sieve_gmm": [a, b, a * a, a * b, b * b],
        "sieve_additive": [a, b, a * a, b * b],
        "oracle_gmm": [a, b * b],
    }
    instruments = sm.add_constant(np.column_stack(columns[name]))
    expected = IVGMM(draw.arrays["y"], None, draw.arrays["x"], instruments).fit().params
    assert_allclose(getattr(comparators, name)(draw), expected, rtol=1e-6)


def test_plug_in_comparators_are_ols_and_2sls():
    draw = sample("iv_linear", 200)
    y, x, mean = (draw.arrays[name] for name in ("y", "x", "mean"))
    assert_allclose(comparators.plugin_2sls(draw), sm.OLS(y, mean).fit().params, rtol=1e-6)
    expected = IV2SLS(y, None, x, sm.add_constant(mean)).fit().params
    assert_allclose(comparators.plugin_fitted(draw), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
@pytest.mark.parametrize(("method", "width"), [("smd_h1", 1.0), ("smd_hdim", 200 ** (-1 / 7))])
def test_smooth_minimum_distance_by_its_formula(method, width):
    draw = sample("iv_linear", 200)
    y, x, Z = draw.arrays["y"], draw.arrays["x"], zscore(draw.arrays["Z"], ddof=1)
    K = norm.pdf(Z[:, None] - Z, scale=width).prod(axis=2) * (1 - np.eye(200))
    found = METHODS[method](Trial(draw, 1, 1), None)
    assert found["error theta"] + 0.5 == pytest.approx((x @ K @ y) / (x @ K @ x))


def test_nl2s_coefficients_are_2sls_at_its_own_power():
    draw = sample("boxcox_0.5", 200)
    y, X = draw.arrays["y"], draw.arrays["X"]
    *coefficients, power = comparators.nl2s(draw)
    outcome = (np.sign(y) * np.abs(y) ** power - 1) / power
    expected = IV2SLS(outcome, np.ones(200), X, np.hstack([X, X**2])).fit().params
    assert_allclose(coefficients, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["iv_linear", "iv_exponential"])
def test_forest_score_removes_the_endogeneity_bias(name):
    # Least squares is off by about 0.08 in the linear design; the standard error is below 0.01.
    estimate = comparators.forest_score(sample(name, 2_000), np.random.default_rng(0), 5)
    assert_allclose(estimate, 0.5, atol=0.03)
