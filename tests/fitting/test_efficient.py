"""The efficient estimator."""

import dense_efficient
import numpy as np
import pandas as pd
import pytest
import reference as ref
import statsmodels.api as sm
from comparing import assert_same_fit, clustered
from numpy.testing import assert_allclose

from kmdstats import KMD, kmd
from kmdstats.errors import (
    IdentificationError,
    InferenceWarning,
    UnsupportedError,
    WeakInstrumentWarning,
)
from kmdstats.estimation import dictionary
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.efficient import blocks, ridge, smoother
from kmdstats.estimation.linear_terms import LinearTerms
from kmdstats.kernels.space import Space
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.transform import Transform

ROWS = np.arange(150)
LAGS, SAME_FIRM = np.abs(ROWS - ROWS[:, None]), ROWS[:, None] // 3 == ROWS // 3
DEPENDENCE = {
    "rows": ({}, LAGS == 0, np.eye(150)),
    "clusters": (
        {"cov_type": "cluster", "cov_kwds": {"groups": ROWS // 3, "use_correction": False}},
        SAME_FIRM,
        SAME_FIRM * 1.0,
    ),
    "HAC": (
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
        LAGS <= 4,
        np.maximum(1 - LAGS / 3, 0),
    ),
}


def sample(n, bend=0.0, spread=0.0):
    w, w2, z, z2, v, e = np.random.default_rng(0).standard_normal((6, n))
    z = z + 0.5 * w
    x = z + 0.3 * z2 + bend * z**2 + w + v
    y = x + w + np.exp(spread * z2) * (0.8 * v + 0.6 * e)
    frame = pd.DataFrame({"y": y, "x": x, "z": z, "z2": z2, "w": w, "w2": w2})
    return frame.assign(firm=np.arange(n) % 40, wt=1 + np.arange(n) % 3)


def efficient(frame, formula="y ~ x | z + z2", fit=None, **options):
    model = kmd(formula, frame, **{"controls": "w + w2", **options})
    return model.fit(estimator="efficient", **(fit or {}))


def described(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("rows", "bend", "spread"),
    [("rows", 0, 0), ("rows", 0.6, 0), ("rows", 0.6, 0.8), ("clusters", 0.6, 0), ("HAC", 0.6, 0)],
)
def test_equals_the_dense_version(rows, bend, spread):
    frame, (options, near, weights) = sample(150, bend, spread), DEPENDENCE[rows]
    y, x, Z = frame.y.to_numpy(), frame.x.to_numpy(), frame[["z", "z2"]].to_numpy()
    slope, error, *learned = dense_efficient.estimate(
        y, x, Z, ref.ones_and(frame, "w", "w2"), near, weights
    )
    task = efficient(frame, fit=options)._fit.task
    steps = task.solutions["efficient"].steps
    assert learned == [bend > 0, spread > 0]
    assert learned == [steps.curved is not None, steps.weighted is not None]
    last = steps.weighted or steps.curved or steps.linear
    found = [last.params["x"], task.covariance(last).matrix[0, 0] ** 0.5]
    # Two optimisers stop at slightly different prior variances.
    assert_allclose(found, [slope, error], atol=1e-3 * error)


@pytest.mark.parametrize("fit", [{}, clustered("firm")])
@pytest.mark.parametrize("options", [{}, {"weights": "wt"}, {"absorb": "wt"}])
def test_one_linear_instrument_gives_two_stage_least_squares(fit, options):
    model = kmd("y ~ x | z", sample(400), controls="w", **options)
    res = model.fit(estimator="efficient", **fit)
    assert_same_fit(res, model.fit(estimator="2sls", **fit), rtol=1e-9)
    assert "linear, 1.0 effective instruments Curve: none found" in described(res)


@pytest.mark.parametrize("fit", [{}, clustered("firm")])
def test_units_and_order_change_nothing(fit):
    frame = sample(400, 1.0, 0.8).assign(g=lambda d: np.array(list("abc"))[(d.w2 > 0) * d.wt % 3])
    changed = frame.assign(z=5 - 1e6 * frame.z, z2=1e-4 * frame.z2).sample(frac=1, random_state=0)
    expected = efficient(frame, "y ~ x | z + z2 + g", fit, weights="wt")
    assert "Curve: taken Variance weights: taken" in described(expected)
    assert_same_fit(efficient(changed, "y ~ x | g + z2 + z", fit, weights="wt"), expected)


def test_every_way_to_write_a_linear_model_agrees():
    frame = sample(400, 0.5)
    X, Z, start = ref.ones_and(frame, "x", "w"), frame[["z", "w"]], dict.fromkeys("abc", 0)
    first, *others = (
        model.fit().efficient()
        for model in [
            kmd("y ~ x + w | z + w", frame),
            KMD(frame.y, X, Z),
            kmd("y = a + b*x + c*w | z + w", frame, start=start),
            KMD.from_residuals(lambda p: frame.y - X @ p.to_numpy(), Z, start),
        ]
    )
    for other in others:
        assert_same_fit(other, first)


def test_controls_that_enter_nonlinearly_do_no_harm():
    frame = sample(3_000, 0.5).eval("y = y + 2 * w**2")
    res = efficient(frame, "y ~ x | z")
    with pytest.warns(InferenceWarning, match="Form of the controls"):
        default = kmd("y ~ x | z", frame, controls="w").fit()
    assert (
        abs(res.params["x"] - 1) < 3 * res.bse["x"]
        and default.params["x"] > 1 + 3 * default.bse["x"]
    )


def test_more_endogenous_regressors_than_instruments():
    res = efficient(sample(1_000), "y ~ x + I(x**2) | z")
    assert (np.abs(res.params[["x", "I(x ** 2)"]] - [1, 0]) < 3 * res.bse[["x", "I(x ** 2)"]]).all()


@pytest.fixture(scope="module")
def judged():
    rng = np.random.default_rng(0)
    judge, (v, e) = rng.integers(600, size=4_000), rng.standard_normal((2, 4_000))
    x = 0.4 * rng.standard_normal(600)[judge] + v
    return pd.DataFrame({"y": x + 0.8 * v + 0.6 * e, "x": x, "judge": judge, "court": judge // 3})


def test_many_judges_in_small_courts_with_exact_and_probed_leverages(judged, monkeypatch):
    model = kmd("y ~ x | C(judge)", judged, absorb="court")
    res = model.fit(estimator="efficient", cov_type="HC1")
    with pytest.warns(WeakInstrumentWarning):
        linear = model.fit(estimator="2sls", cov_type="HC1")
    assert (
        abs(res.params["x"] - 1) < 3 * res.bse["x"]
        and linear.params["x"] > 1 + 10 * linear.bse["x"]
    )
    monkeypatch.setattr(smoother, "EXACT_ENTRIES", 0)
    monkeypatch.setattr(smoother, "HELD_ENTRIES", 0)
    probed = model.fit(estimator="efficient", cov_type="HC1")
    assert probed.params["x"] == pytest.approx(res.params["x"], abs=0.1 * res.bse["x"])


@pytest.mark.parametrize("options", [{}, {"absorb": "court"}])
@pytest.mark.parametrize("groups", ["judge", "court"])
def test_a_judge_says_nothing_about_another_cluster(judged, options, groups):
    model = kmd("y ~ x | C(judge)", judged[judged.judge < 150], **options)
    with pytest.raises(IdentificationError, match="finer level"):
        model.fit(estimator="efficient", **clustered(groups))
    with pytest.warns(WeakInstrumentWarning), pytest.warns(InferenceWarning, match="within clus"):
        linear = model.fit(estimator="2sls", **clustered(groups))
    with pytest.warns(WeakInstrumentWarning):
        unclustered = model.fit(estimator="2sls", cov_type="HC1")
    assert linear.strength["x"] == pytest.approx(unclustered.strength["x"])


@pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
def test_a_prediction_that_runs_against_its_regressor_is_not_strong():
    frame = sample(1_000)
    noise = ref.annihilator(ref.ones_and(frame, "z", "z2", "w", "w2")) @ frame.x.to_numpy()
    assert efficient(frame.assign(x=noise + 0.005 * frame.z)).strength["x"] == 0


def test_a_matched_pair_does_not_mirror_a_cluster_into_its_own_prediction():
    rng, village = np.random.default_rng(0), np.arange(200) // 5
    z, x = rng.standard_normal((40, 2))[village], rng.standard_normal((200, 1))
    features = blocks.feature_blocks(
        LinearTerms(z, []), Space.of(z, "ab", np.zeros(2, bool)), z[:, :0], None
    )
    within = Transform.of(None, [Cells(village // 2)], 200).annihilator
    learner = smoother.Smoother.of(features, within, Clustered(200, village))
    fit = learner.linear_and_curved(within(x + z[:, :1] ** 2))[1]
    shocked = x + (village == 0)[:, None]
    change = learner.left_out(fit, within(shocked)) - learner.left_out(fit, within(x))
    assert np.abs(change[:10]).max() < 1e-10 < np.abs(change[10:]).max()


@pytest.mark.parametrize("controls", [None, "w"])
def test_one_binary_instrument_does_not_identify_two_coefficients(controls):
    with pytest.raises(IdentificationError, match="too few"):
        efficient(sample(400).eval("high = z > 0"), "y ~ x + w2 | high", controls=controls)


@pytest.mark.parametrize("bend", [0, 0.6])
@pytest.mark.filterwarnings("ignore:Few effective")
def test_covariates_right_of_the_bar_are_treated_as_controls(bend):
    frame = sample(600, bend).eval("x = x + w**2").eval("y = y + 2 * w**2")
    moved = efficient(frame, "y ~ x | z")
    written = efficient(frame, "y ~ x + w + w2 | z + w + w2", controls=None)
    twice = efficient(frame, "y ~ x | z + w + w2")
    assert abs(moved.params["x"] - 1) < 3 * moved.bse["x"]
    assert written.params["x"] == pytest.approx(moved.params["x"], rel=1e-5)
    assert twice.params["x"] == pytest.approx(moved.params["x"], rel=1e-6)
    assert "Treated as controls: w, w2" in described(written)
    with pytest.warns(InferenceWarning, match="No instrument is excluded"):
        efficient(frame, "y ~ x + w | w", controls=None)


def test_row_order_changes_nothing_on_a_balanced_grid():
    frame = sample(588).assign(z=np.arange(588) % 7, z2=np.arange(588) // 7 % 7)
    frame = frame.eval("x = x + (z - 3) * (z2 - 3) / 4")
    assert_same_fit(efficient(frame.sample(frac=1, random_state=0)), efficient(frame))


def test_the_paths_for_many_rows_agree(monkeypatch):
    frame = sample(2_000, 0.5, 0.5)
    expected = efficient(frame, fit=clustered("firm"), absorb="firm", weights="wt")
    monkeypatch.setattr(dictionary, "HELD_ENTRIES", 0)
    monkeypatch.setattr(smoother, "HELD_ENTRIES", 0)
    monkeypatch.setattr(smoother, "BATCH_ENTRIES", 10_000)
    monkeypatch.setattr(ridge, "MANY_ROWS", 0)
    res = efficient(frame, fit=clustered("firm"), absorb="firm", weights="wt")
    assert_allclose(
        [res.params["x"], res.bse["x"]],
        [expected.params["x"], expected.bse["x"]],
        atol=0.02 * res.bse["x"],
    )


@pytest.mark.parametrize("options", [{}, {"absorb": "firm", "weights": "wt"}])
def test_curves_on_rounded_instruments_change_next_to_nothing(options, monkeypatch):
    frame = sample(4_000, 1.0, 0.5).eval("high = z2 > 0")
    expected = efficient(frame, "y ~ x | z + high + C(wt)", **options)
    monkeypatch.setattr(blocks, "TABULATED_ROWS", 0)
    res = efficient(frame, "y ~ x | z + high + C(wt)", **options)
    assert 0 < abs(res.params["x"] - expected.params["x"]) < 0.05 * res.bse["x"]
    assert res.bse["x"] == pytest.approx(expected.bse["x"], rel=1e-3)


def test_other_estimators_test_with_a_factor_of_a_costly_kernel():
    frame = sample(4_100).eval("wrong = y + 0.2 * z * w2").eval("square = z2**2")
    right, wrong = (
        kmd(f"{y} ~ x | z + z2 + w2 + square", frame, controls="w").fit(estimator="2sls")
        for y in ("y", "wrong")
    )
    assert "of rank 150" in right.spec_test().note
    assert wrong.spec_test().pvalue < 0.01 < right.spec_test().pvalue


def test_it_warns_for_itself_and_not_for_the_default():
    rng = np.random.default_rng(0)
    Z, (v, e) = rng.standard_normal((500, 20)), rng.standard_normal((2, 500))
    x = 0.12 * Z.sum(axis=1) + v
    model = KMD(x + 0.8 * v + 0.6 * e, np.c_[np.ones(500), x], Z)
    with pytest.warns(WeakInstrumentWarning):
        model.fit()
    assert model.fit(estimator="efficient").strength.item() > 10


def test_a_nonlinear_model_gains_and_a_failed_search_is_refused(make_data):
    model = kmd("ye = exp(a + b*x) | z + z2", make_data(1_000), start={"a": 0, "b": 0})
    first, res = (
        model.fit(**clustered("firm")),
        model.fit(estimator="efficient", **clustered("firm")),
    )
    assert res.bse["b"] < first.bse["b"] and abs(res.params["b"] - 0.3) < 3 * res.bse["b"]
    with pytest.raises(UnsupportedError, match="did not converge"):
        model.fit(estimator="efficient", maxiter=1)


def test_efficient_reaches_least_squares_and_helps_a_system(make_data):
    data = make_data(600).eval("h = w + z2 + y2 + x")
    better, ols = (
        kmd("h ~ w + z2", data).fit().efficient(),
        sm.OLS(data.h, ref.ones_and(data, "w", "z2")).fit(),
    )
    assert np.abs((better.params.to_numpy() - ols.params) / ols.bse).max() < 0.3
    first = kmd("y + y2 ~ x | z + z2", data, controls="w").fit()
    assert first.efficient().bse["y2_x"] < first.bse["y2_x"]
