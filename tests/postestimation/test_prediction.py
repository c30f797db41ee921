"""Prediction and its errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from kmdstats import kmd


def test_prediction(data):
    res = kmd("ye = exp(a + b*x) | z", data, start={"a": 0, "b": 0}).fit()
    frame = res.get_prediction(
        pd.DataFrame({"w": 0, "x": [np.nan, 2.0]}, index=["p", "q"])
    ).summary_frame()
    expected = res.delta_method("exp(a + 2*b)")
    assert frame.loc["p"].isna().all()
    assert_allclose(
        frame.loc["q"], [*expected.effect, *expected.sd, *expected.conf_int()[0]], rtol=1e-7
    )
    assert res.predict({"x": 2.0}).item() == pytest.approx(expected.effect[0])


def test_a_full_set_of_dummies_is_a_constant_for_the_adjusted_rsquared(data):
    res = kmd("y ~ 0 + g + w", data).fit(estimator="ols")
    expected = smf.ols("y ~ 0 + g + w", data).fit().rsquared_adj
    res.remove_data()
    assert res.rsquared_adj == pytest.approx(expected)
