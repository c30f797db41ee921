"""Covariances, controls, fixed effects and weights against linearmodels."""

import numpy as np
import pytest
import reference as ref
from comparing import linearmodels_options
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import InferenceWarning, UnsupportedError


@pytest.mark.parametrize("kind", ["HC0", "HC1", "cluster", "two-way", "HAC"])
@pytest.mark.parametrize("instrument", ["z", "d"])
@pytest.mark.parametrize("weighted", [False, True])
def test_equals_two_stage_least_squares(data, kind, instrument, weighted):
    ours, theirs = linearmodels_options(data, kind)
    res = kmd(f"y ~ x | {instrument}", data, controls="w", weights="wt" if weighted else None).fit(
        **ours
    )
    W, weights = ref.ones_and(data, "w"), data.wt.to_numpy() ** int(weighted)
    x = data.x - W @ np.linalg.solve(W.T * weights @ W, W.T * weights @ data.x)
    excluded = data.d if instrument == "d" else ref.gram(data.z) @ (weights * x)
    other = IV2SLS(data.y, W, data.x, excluded, weights=weights).fit(**theirs)
    assert_allclose(res.params.iloc[[0, 2, 1]], other.params, rtol=1e-8)
    assert_allclose(res.cov_params(column=[0, 2, 1]), other.cov, rtol=1e-7)


def test_system_covariance_across_equations(data):
    res = kmd({"a": "y ~ x + w | z + w", "b": "y2 ~ x | w + z"}, data).fit()
    K, X = ref.gram(data[["z", "w"]]), [ref.ones_and(data, "x", "w"), ref.ones_and(data, "x")]
    parts = [
        (K @ x * ref.fit(y, x, K)[2][:, None]) @ np.linalg.inv(x.T @ K @ x)
        for y, x in zip([data.y, data.y2], X)
    ]
    assert_allclose(res.cov_params(), np.hstack(parts).T @ np.hstack(parts), rtol=1e-7)


def test_absorb_equals_dummies(data):
    absorbed = kmd("y ~ x | z", data, controls="w", absorb="firm + year").fit(cov_type="HC1")
    dummies = kmd("y ~ x | z", data, controls="w + C(firm) + C(year)").fit(cov_type="HC1")
    assert_allclose(absorbed.cov_params(), dummies.cov_params(column=["x", "w"]), rtol=1e-7)
    assert_allclose(absorbed.predict(data), dummies.fittedvalues, atol=1e-8)
    assert_allclose(absorbed.strength, dummies.strength, rtol=1e-6)
    assert absorbed.spec_test().pvalue == dummies.spec_test().pvalue


def test_singletons_go_and_nested_effects_cost_nothing(data):
    data.loc[0, "firm"] = 999
    model = kmd("y ~ x | z", data, absorb="firm")
    res, plain = (
        model.fit(cov_type="cluster", cov_kwds={"groups": "firm", "use_correction": c})
        for c in (True, False)
    )
    assert "1 singleton" in str(res.summary())
    assert (res.bse["x"] / plain.bse["x"]) ** 2 == pytest.approx(50 / 49 * 298 / 297)


def test_integer_weights_repeat_rows(data):
    options = {"bandwidth": 1.5, "standardize": False, "controls": "w"}
    repeated = kmd("y ~ x | z", data.loc[data.index.repeat(data.wt)], **options).fit()
    assert_allclose(kmd("y ~ x | z", data, weights="wt", **options).fit().params, repeated.params)


def test_misspecified_matches_the_formula(data):
    res = kmd("y = exp(a + b*x) | z", data, start={"a": 0, "b": 0}).fit(cov_type="misspecified")
    X, K = ref.ones_and(data, "x"), ref.gram(data.z)
    mean = np.exp(X @ res.params.to_numpy())
    rho, g = data.y.to_numpy() - mean, -X * mean[:, None]
    bread = np.linalg.inv(g.T @ K @ g + g.T * (K @ rho) @ X)
    scores = K @ g * rho[:, None] + g * (K @ rho)[:, None]
    assert_allclose(res.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-5)
    margin = 1.959964 * 2 * np.std(rho * (K @ rho) / 300) / 300**0.5
    assert res.objective_conf_int()[1] == pytest.approx(res.objective + margin)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
def test_few_clusters_warn_and_two_way_multipliers_are_refused(data):
    model = kmd("y ~ x | z", data)
    with pytest.warns(InferenceWarning, match="Few effective clusters.* of 3 for.* their strength"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    res = model.fit(cov_type="cluster", cov_kwds={"groups": ["firm", "year"]})
    for method in ("bootstrap", "corrected", "adaptive"):
        with pytest.raises(UnsupportedError, match="two-way"):
            res.spec_test(method)
    assert "(spectral test" in str(res.summary())
