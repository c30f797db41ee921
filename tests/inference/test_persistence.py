"""Chosen lags give every combination of the coefficients an interval of about the right width."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from kmdstats import kmd

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
N, PHI = 400, 0.9


def series(seed):
    shocks = np.random.default_rng(seed).standard_normal((3, N + 300))
    x, u = (lfilter([np.sqrt(1 - p**2)], [1, -p], e) for p, e in zip((0.95, PHI), shocks))
    frame = pd.DataFrame({"x": x, "before": np.roll(x, 1), "u": u, "e": shocks[2]})[300:]
    return frame.eval("y = x + before + u")


@pytest.mark.parametrize(("formula", "controls"), [("y ~ x + before", None), ("y ~ x", "before")])
def test_the_long_run_effect(formula, controls):
    ratios = []
    for seed in range(20):
        frame = series(seed)
        weights = np.linalg.pinv(np.c_[np.ones(N), frame.x, frame.before])[1:].sum(axis=0)
        true_error = np.sqrt(weights @ toeplitz(PHI ** np.arange(N)) @ weights)
        res = kmd(formula, frame, controls=controls).fit(estimator="ols", cov_type="HAC")
        ratios.append(np.ptp(res.t_test("x + before").conf_int()) / (2 * 1.96 * true_error))
    assert 0.85 < np.mean(ratios) < 1.15


def test_a_comparison_does_not_borrow_a_test_with_other_lags():
    frame = series(0).eval("v = x + 1.5 * e").eval("y = v + u")
    model = kmd("y ~ v | x", frame)
    res = model.fit(estimator="ols", cov_type="HAC")
    res.spec_test()
    expected = model.fit(cov_type="HAC").spec_test().pvalue
    assert res.compare().tests.pvalue["specification"] == expected
