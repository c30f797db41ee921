"""The specification tests against dense formulas."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import FORMULA, dense, multipliers
from scipy import stats

from kmdstats import kmd
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.dependence.serial import Serial
from kmdstats.inference.specification.mixture import SquaredNormals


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


@pytest.mark.filterwarnings("ignore:Diagonal bias")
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
    assert_allclose(v @ v.T / 40_000, dependence.covariance(np.eye(6)), atol=0.03)


def test_nothing_to_test(data):
    res = kmd("y ~ x | d", data, controls="w").fit()
    assert np.isnan(res.spec_test().pvalue) and "Nothing to test" in str(res.summary())


def test_adaptive_names_variable_and_equation(data):
    data["y2"] += 1.5 * np.sin(5 * data.w)
    test = kmd("y + y2 ~ x + w | z + z2 + w", data).fit().spec_test("adaptive")
    assert (test.driver, test.equation) == ("variable w", "y2") and test.pvalue < 0.02


def test_adaptive_statistic_and_its_components(data):
    K, Kp, rho, M = dense(data)
    X, h = ref.ones_and(data, "x", "w"), M.diagonal()
    R = np.column_stack([M @ rho, M @ (multipliers("rademacher") * (M @ rho / h**0.5)[:, None])])
    refitted = R - M @ X @ np.linalg.solve(X.T @ K @ X, X.T @ K @ R)

    def pvalues(matrix, diagonal, residuals):
        centred = np.sum(residuals * (matrix @ residuals), axis=0) - diagonal / h @ residuals**2
        statistics = centred / np.sum(residuals**2, axis=0)
        return np.mean(statistics >= statistics[:, None], axis=1)

    others = {
        "bandwidth / 2": K**4,
        "bandwidth / 4": K**16,
        **{f"variable {name}": ref.gram(data[name]) ** (1 / 0.7**2) for name in ("z", "w")},
    }
    each = {name: pvalues(k, np.diag(M @ k @ M), refitted) for name, k in others.items()}
    main = pvalues(Kp, Kp.diagonal(), R)
    evidence = np.log(np.max([0.5 / main, *(0.125 / p for p in each.values())], axis=0))
    test = kmd(FORMULA, data).fit().spec_test("adaptive")
    # The one-variable kernels are of low rank, which can swap two neighbouring draws.
    expected = {"the fitted kernel": main[0]} | {name: p[0] for name, p in each.items()}
    assert test.components == pytest.approx(expected, abs=0.0011)
    assert test.statistic == pytest.approx(evidence[0], abs=0.01)
    assert test.pvalue == pytest.approx(np.mean(evidence >= evidence[0]), abs=0.0021)
