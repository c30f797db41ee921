"""An estimator, a family, a warning or a covariance type is one module and one entry."""

import pickle
import re
import runpy
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from comparing import assert_same_fit
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import DataError, InferenceWarning, StorageError, UnsupportedError
from kmdstats.fitting.diagnostics import RULES
from kmdstats.fitting.estimators import ESTIMATORS
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.residuals.families import FAMILIES

DOCS = Path(__file__).parents[2] / "docs"


def module_under(heading):
    page = (DOCS / "architecture.md").read_text("utf-8")
    scope = {}
    exec(re.search(rf"### {heading}.*?```py\n(.*?)```", page, re.DOTALL)[1], scope)
    return scope


def in_the_manual(name):
    """The generated table, which some page must include."""
    assert any(f"_generated/{name}.md" in page.read_text("utf-8") for page in DOCS.glob("*.md"))
    return runpy.run_path(str(DOCS / "registries.py"))["tables"]()[name]


def test_a_new_estimator(data, monkeypatch):
    estimator = module_under("An estimator")["Quadratic"]()
    monkeypatch.setitem(ESTIMATORS, "quadratic", estimator)
    model = kmd("y ~ x | z + g", data, controls="w")
    res = pickle.loads(pickle.dumps(model.fit(estimator="quadratic")))
    assert_same_fit(res, kmd("y ~ x | z + I(z**2) + g", data, controls="w").fit(estimator="2sls"))
    assert "Quadratic 2SLS" in str(model.fit().compare())
    assert "Quadratic 2SLS" in in_the_manual("estimators")
    saved = pickle.dumps(res)
    counts = kmd("abs(ye) ~ x | z", data, family="poisson")
    assert counts.fit(estimator="quadratic").params.x == pytest.approx(0.3, abs=0.1)
    assert "Anderson" not in res.weak_iv_conf_set().note
    estimator.has_linear_instruments = True
    assert np.allclose(
        res.weak_iv_conf_set().intervals, model.fit(estimator="2sls").weak_iv_conf_set().intervals
    )
    with pytest.raises(UnsupportedError, match="estimator='quadratic' is not supported on a Dask"):
        kmd("y ~ x | z", dd.from_pandas(data, npartitions=2)).fit(estimator="quadratic")
    monkeypatch.delitem(ESTIMATORS, "quadratic")
    with pytest.raises(StorageError, match="estimator 'quadratic'"):
        pickle.loads(saved)


def test_a_new_family(data, monkeypatch):
    monkeypatch.setitem(FAMILIES, "logit", module_under("A family")["Logit"]())
    data["works"] = 1 * (data.y2 > 2)
    res = kmd("works ~ x | z", data, controls="w", family="logit").fit(estimator="ols")
    theirs = smf.glm("works ~ x + w", data, family=sm.families.Binomial()).fit(cov_type="HC0")
    assert_allclose(res.get_prediction().conf_int(), theirs.get_prediction().conf_int(), 1e-5)
    assert_allclose(res.get_margeff().margeff_se, theirs.get_margeff().margeff_se, 1e-5)
    comparison = res.compare()
    assert len(comparison.results) == 4 and "Logit" in str(comparison)
    assert all(each.predict().between(0, 1).all() for each in comparison.results.values())
    assert "logistic mean" in in_the_manual("families")
    with pytest.raises(DataError, match="from 0 to 1"):
        kmd("wt ~ x", data, family="logit")


def test_a_new_warning(data, request):
    RULES.append(module_under("A warning")["SMALL_SAMPLE"])
    request.addfinalizer(RULES.pop)
    with pytest.warns(InferenceWarning, match="only 300 rows"):
        res = kmd("y ~ x | z", data).fit()
    assert "[1] Small sample" in str(res.summary())
    assert "KMD, Efficient KMD: small sample" in str(res.compare())
    assert "There are under 500 rows." in in_the_manual("warnings")


def test_a_new_covariance_type(data, monkeypatch):
    monkeypatch.setitem(COVARIANCES, "leveraged", module_under("A covariance type")["LEVERAGED"])
    res = kmd("y ~ x + w", data).fit(estimator="ols", cov_type="leveraged")
    assert_allclose(res.bse, sm.OLS(data.y, np.asarray(res.model.exog)).fit(cov_type="HC2").bse)
    assert "scaled up for leverage" in in_the_manual("covariances")
    with pytest.raises(UnsupportedError, match="cov_type='leveraged' is not supported on a Dask"):
        kmd("y ~ x | z", dd.from_pandas(data, npartitions=2)).fit(cov_type="leveraged")
