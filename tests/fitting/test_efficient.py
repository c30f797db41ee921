"""The efficient estimator."""

import numpy as np
import reference as ref
import statsmodels.api as sm

from kmdstats import kmd


def test_efficient_reaches_least_squares_and_helps_a_system(make_data):
    data = make_data(600).eval("h = w + z2 + y2 + x")
    better, ols = (
        kmd("h ~ w + z2", data).fit().efficient(),
        sm.OLS(data.h, ref.ones_and(data, "w", "z2")).fit(),
    )
    assert np.abs((better.params.to_numpy() - ols.params) / ols.bse).max() < 0.3
    first = kmd("y + y2 ~ x | z + z2", data, controls="w").fit()
    assert first.efficient().bse["y2_x"] < first.bse["y2_x"]
