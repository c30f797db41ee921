"""The comparison of estimators, and of kernels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose

from kmdstats import kmd, table_rows

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def test_columns_are_the_fits_and_tests_follow_their_formulas(data):
    model = kmd("y ~ x | z + z2", data, controls="w")
    found = pickle.loads(pickle.dumps(model.fit(**CLUSTERED))).compare()
    for name, res in found.results.items():
        assert_allclose(res.bse, model.fit(estimator=name, **CLUSTERED).bse)
    M = ref.annihilator(ref.ones_and(data, "w"))
    x, y, Z = M @ data.x, M @ data.y, M @ data[["z", "z2"]].to_numpy()
    instruments = {
        "ols": x,
        "2sls": x - ref.annihilator(Z) @ x,
        "kmd": M @ ref.gram(data[["z", "z2"]]) @ x,
    }
    slope = {name: a @ y / (a @ x) for name, a in instruments.items()}
    influence = {name: a * (y - x * slope[name]) / (a @ x) for name, a in instruments.items()}
    for test, (a, b) in {"endogeneity": ("ols", "2sls"), "curvature": ("2sls", "kmd")}.items():
        variance = np.sum(np.bincount(data.firm, influence[a] - influence[b]) ** 2)
        expected = (slope[a] - slope[b]) ** 2 / (variance * 50 / 49 * 299 / 297)
        assert found.tests.loc[test, "statistic"] == pytest.approx(expected)
    gmm = IVGMM.from_formula(
        "y ~ 1 + w + [x ~ z + z2]", data, weight_type="clustered", clusters=data.firm
    )
    assert found.tests.loc["hansen", "statistic"] == pytest.approx(gmm.fit().j_stat.stat)
    assert found.tests.loc["specification", "pvalue"] == model.fit(**CLUSTERED).spec_test().pvalue


def test_the_table_and_the_plot(data):
    found = kmd("y ~ w | g | x ~ z", data).fit(**CLUSTERED).compare()
    table = found.summary(labels={"x": "Price & tax", "g": "Region"}, controls=False)
    rows = {row[0].data: [cell.data for cell in row[1:]] for row in table.tables[0]}
    assert rows["Price & tax"] == [f"{r.params['x']:.3f}***" for r in found.results.values()]
    assert rows["Region effects"] == rows["Controls"] == ["Yes"] * 4 and "w" not in rows
    assert rows["Clusters"] == ["50"] * 4 and "Hansen J p-value" not in rows
    assert r"Price \& tax" in table.as_latex() and "$^{***}$" in table.as_latex()
    points = found.plot().axes[0].lines[0].get_xdata()
    assert list(points) == [res.params["x"] for res in found.results.values()]
    plt.close("all")


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
def test_what_cannot_be_fitted_or_tested_is_left_out(data):
    found = kmd("y ~ x + I(x**2) | z", data).fit().compare()
    assert list(found.results) == ["ols", "kmd", "efficient"] and "2SLS is left out" in str(found)
    assert list(found.tests.dropna(subset="pvalue").index) == ["endogeneity", "specification"]
    binary = kmd("y ~ x | d", data).fit().compare().tests
    assert list(binary.dropna(subset="pvalue").index) == ["endogeneity"]


def test_whitening_gives_the_mahalanobis_kernel(data):
    Z = data[["z", "z2"]].to_numpy()
    K = ref.gram(Z @ np.linalg.cholesky(np.linalg.inv(np.cov(Z.T))))
    expected = ref.fit(data.y, ref.ones_and(data, "x"), K)[0]
    for instruments in ("z + z2", "z + I(9*z + z2)", "z + z2 + I(z - z2)"):
        res = kmd(f"y ~ x | {instruments}", data, standardize="whiten").fit()
        assert_allclose(pickle.loads(pickle.dumps(res)).model.fit().params, expected)


def test_sensitivity_rows_are_refits(data):
    res = kmd("y ~ x | z + z2", data, controls="w").fit(**CLUSTERED)
    found = res.sensitivity()
    table = found.table.set_index(["kernel", "multiple"])
    settings = {
        ("laplace", 2): {"kernel": "laplace", "bandwidth": 2 * res.bandwidth},
        ("whitened", 1): {"standardize": "whiten"},
    }
    for key, options in settings.items():
        other = kmd("y ~ x | z + z2", data, controls="w", **options).fit(**CLUSTERED)
        expected = [
            other.params["x"],
            other.bse["x"],
            other.strength["x"],
            other.spec_test().pvalue,
        ]
        assert list(table.loc[key, "estimate":"spec_pvalue"]) == pytest.approx(expected)
    assert "distance" in str(found) and len(found.plot().axes[0].get_yticks()) == len(table) == 13
    plt.close("all")
    assert len(kmd("y ~ x | C(d)", data).fit().sensitivity().table) == 3


def test_other_tables_get_no_second_n(data):
    rows = table_rows([kmd("y ~ x | z", data).fit()])
    assert "N" not in rows and rows["N"] == ["300"]


def test_added_rows_and_labels(data):
    res = kmd("y ~ x | z", data).fit()
    robust, comparison = res.weak_iv_conf_set(), res.compare()
    text = str(comparison.summary(digits=2, rows={"Set": {"kmd": robust}, "Mean": {"ols": 0.126}}))
    assert "[{:.2f}, {:.2f}]".format(*robust.intervals[0]) in text and " 0.13" in text
    assert "Distance" in str(res.first_stage().summary(labels={"z": "Distance"}))
    with pytest.raises(ValueError, match="cells for 'ols'"):
        comparison.summary(rows={"Set": {"liml": robust}})


@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
@pytest.mark.parametrize("family", [None, "poisson"])
def test_degrees_of_freedom_are_the_rank(data, family):
    """The two regressors add up to an instrument, so only one of them can be endogenous."""
    data = data.assign(rest=data.w - data.x, y=np.exp(0.2 * data.y))
    tests = kmd("y ~ x + rest | z + w", data, family=family).fit().compare().tests
    assert tests.df["endogeneity"] == 1


def test_efficient_keeps_a_later_choice_of_t(data):
    res = kmd("y ~ x | z", data).fit()
    res.use_t = True
    assert res.efficient().use_t
