"""An estimator or a covariance type is one function and one entry, as the manual shows."""

import re
from pathlib import Path

import dask.dataframe as dd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import UnsupportedError
from kmdstats.inference.covariances import COVARIANCES

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")


def module_under(heading):
    scope = {}
    exec(re.search(rf"## {heading}.*?```py\n(.*?)```", PAGE, re.DOTALL)[1], scope)
    return scope


def test_a_new_covariance_type(data, monkeypatch):
    monkeypatch.setitem(COVARIANCES, "HC2", module_under("Adding a covariance type")["HC2"])
    res = kmd("y ~ x + w", data, kernel=lambda A, B: 1 + A @ B.T).fit(cov_type="HC2")
    assert_allclose(res.bse, sm.OLS(data.y, res.model.exog).fit(cov_type="HC2").bse)
    with pytest.raises(UnsupportedError, match="cov_type='HC2' is not supported on a Dask"):
        kmd("y ~ x | z", dd.from_pandas(data, npartitions=2)).fit(cov_type="HC2")
