"""The strength, the weak-instrument-robust test and its set."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from reference import FORMULA, dense, multipliers

from kmdstats import kmd
from kmdstats.errors import IdentificationError, InferenceWarning, WeakInstrumentWarning
from kmdstats.inference import null_imposed


def test_strength(data):
    K, _, _, M = dense(data)
    x, Kt = M @ data.x, ref.projected(K, ref.ones_and(data, "w"))
    assert kmd(FORMULA, data).fit().strength["x"] == pytest.approx(
        x @ Kt @ x / (Kt.diagonal() @ x**2)
    )
    with pytest.warns(WeakInstrumentWarning, match="Weak identification"):
        twins = kmd("y ~ x + I(x + y2/5 + x/5) | z", data).fit()
    assert (twins.strength < 10).all()


def test_null_imposed_test_and_its_set(data, monkeypatch):
    (K, _, _, M), res = dense(data), kmd(FORMULA, data).fit()
    e = M @ (data.y - 0.9 * data.x)
    V = M @ (multipliers("rademacher") * (e / M.diagonal() ** 0.5)[:, None])
    assert_allclose(res.weak_iv_test(0.9).null_distribution, np.sum(V * (K @ V), axis=0) / 300)
    intervals = res.weak_iv_conf_set().intervals
    high = intervals[-1][1]
    assert res.weak_iv_test(high - 1e-7).pvalue > 0.05 >= res.weak_iv_test(high + 1e-7).pvalue
    written = kmd("y = a + b*x + c*w | z + w", data, start=dict.fromkeys("abc", 0)).fit()
    assert written.weak_iv_conf_set().intervals[-1][1] == pytest.approx(high, abs=0.005)
    monkeypatch.setattr(null_imposed, "MULTIPLIER_ROWS", 0)
    assert res.weak_iv_conf_set().intervals[-1][1] == pytest.approx(high, abs=0.03)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
def test_unbounded_and_empty_sets(data):
    data["noise"] = data.y2 + data.x
    assert "unbounded" in str(kmd("noise ~ w | z", data).fit().weak_iv_conf_set(0.01))
    empty = kmd("I(y + 3*z**2) ~ x | z", data).fit().weak_iv_conf_set()
    assert empty.intervals == [] and 1.0 not in empty and "empty" in str(empty)


def test_a_value_that_cannot_be_tested_stays_in_the_set(data, monkeypatch):
    res, expand = kmd("y = a + b*x | z", data, start={"a": 0, "b": 0}).fit(), null_imposed.expand

    def failing(problem, params):
        if abs(problem.model.residuals(params).std() - (data.y - 2 * data.x).std()) < 0.4:
            raise IdentificationError("Not identified.")
        return expand(problem, params)

    assert 2 not in res.weak_iv_conf_set(n_boot=99)
    monkeypatch.setattr(null_imposed, "expand", failing)
    with pytest.warns(InferenceWarning, match="could not be computed"):
        assert 2 in res.weak_iv_conf_set(n_boot=99)
