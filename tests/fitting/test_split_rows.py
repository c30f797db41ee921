"""The estimators on the split rows of a Dask frame equal those in memory."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from comparing import assert_same_fit, clustered
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import DataError, IdentificationError, UnsupportedError
from kmdstats.estimation.efficient import blocks
from kmdstats.fitting.partitioned.split import cutting, levels, rows, tall
from kmdstats.gram import grid, partialled

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
PANEL = {"controls": "w", "absorb": "firm + year"}
IN_PROCESS = {
    "processes": False,
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": None,
}
CASES = {
    "plain": ("y ~ x | z + z2", {}, {}),
    "clusters": ("y ~ x | z + z2", {"controls": "w"}, clustered("state")),
    "effects": ("y ~ x | z + z2", PANEL, {}),
    "nested effect, weights": ("y ~ x | z + z2", PANEL | {"weights": "wt"}, clustered("state")),
    "crossing effect": ("y ~ x + x2 + w | z + z2 + w", {"absorb": "firm"}, clustered("city")),
    "system, three effects": (
        "y + y2 ~ x | z + C(judge)",
        {"absorb": "year + firm + city:odd", "weights": "wt"},
        {"cov_type": "HC1"},
    ),
    "far from zero": ("I(y + 1e6) ~ I(x + 1e5) | I(z + 1e5)", {"controls": "I(w + 1e6)"}, {}),
}


@pytest.fixture(autouse=True)
def several_blocks_a_partition(monkeypatch):
    monkeypatch.setattr(cutting, "BLOCK_ROWS", 700)
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def panel():
    """A curved first stage, a variance that grows with z2, and singletons among the firms."""
    rng = np.random.default_rng(0)
    n = 1_800
    firm, year, city, judge = rng.integers([450, 8, 40, 5], size=(n, 4)).T
    z, z2, w, v, e, other = rng.standard_normal((6, n))
    z = z + 0.4 * w
    x = 0.4 * z + 0.6 * z**2 + 0.3 * z2 + w + v + np.sin(firm) + 0.3 * np.sin(judge)
    y = x + w + np.cos(firm) + (0.6 * v + e) * np.exp(0.6 * z2)
    labels = {"firm": firm, "state": firm % 60, "year": year, "judge": judge, "odd": year % 2}
    numbers = {"y": y, "y2": v - x + other, "x": x, "x2": z2 + other, "z": z, "z2": z2, "w": w}
    names = {"city": [f"city {each}" for each in city]}
    return pd.DataFrame(labels | numbers | names | {"wt": rng.uniform(0.5, 2, n)})


def models(data, formula, **options):
    return [kmd(formula, frame, **options) for frame in (dd.from_pandas(data, npartitions=2), data)]


def assert_same_record(lazy, held):
    assert_same_fit(lazy, held)
    assert_allclose(lazy.strength, held.strength)
    assert_allclose(lazy.effective_clusters, held.effective_clusters)
    assert lazy._record.sample == held._record.sample
    assert lazy._record.details == held._record.details
    # The form of the controls is checked only in memory.
    assert set(lazy._record.warnings) == {
        each for each in held._record.warnings if "Form of" not in str(each)
    }


def assert_close_default_fits(lazy, held):
    assert lazy._record.sample == held._record.sample
    assert ((lazy.params - held.params) / held.bse).abs().max(skipna=False) < 1e-3
    assert_allclose([*lazy.bse, *lazy.strength], [*held.bse, *held.strength], rtol=1e-3)
    assert lazy.spec_test().pvalue == pytest.approx(held.spec_test("spectral").pvalue, abs=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_equal_to_memory(panel, case):
    formula, options, fit = CASES[case]
    both = models(panel, formula, **options)
    for estimator in ("ols", "efficient", "2sls"):
        lazy, held = (model.fit(estimator=estimator, **fit) for model in both)
        assert_same_record(lazy, held)
    found, expected = lazy.first_stage(), held.first_stage()
    pd.testing.assert_frame_equal(found.params, expected.params, rtol=1e-6)
    pd.testing.assert_frame_equal(found.bse, expected.bse, rtol=1e-6)
    assert_allclose(found.diagnostics.iloc[:, :5], expected.diagnostics.iloc[:, :5])
    assert found.kleibergen_paap == pytest.approx(expected.kleibergen_paap)


def test_the_cases_reach_the_curve_and_the_weights(panel):
    details = kmd("y ~ x | z + z2", panel, **PANEL).fit(estimator="efficient")._record.details
    assert details["Curve"] == details["Variance weights"] == "taken"


@pytest.mark.parametrize("case", ["effects", "nested effect, weights", "crossing effect"])
def test_the_default_estimator_with_effects(panel, case):
    formula, options, fit = CASES[case]
    both = models(panel, formula.replace(" + w", ""), **options)
    assert_close_default_fits(*(model.fit(**fit) for model in both))


@pytest.mark.parametrize("fit", [{}, clustered("state"), clustered("city")])
@pytest.mark.parametrize("few_others", [0, 60])
def test_the_default_estimator_with_effects_on_a_grid(panel, monkeypatch, fit, few_others):
    noise = np.random.default_rng(1).standard_normal((3, 5 * len(panel)))
    data = pd.concat([panel] * 5, ignore_index=True)
    data = data.assign(z=np.tanh(data.z + noise[0] / 9), x=data.x + noise[1], y=data.y + noise[2])
    lazy, held = models(data, "y ~ x | z", weights="wt", **PANEL)
    expected = held.fit(**fit)
    monkeypatch.setattr(cutting, "BLOCK_ROWS", 9_000)
    monkeypatch.setattr(grid, "FEWEST_ROWS", 0)
    monkeypatch.setattr(partialled, "FEW_OTHERS", few_others)
    assert_close_default_fits(lazy.fit(**fit), expected)


def test_tasks_of_several_partitions_some_of_which_are_empty(panel, monkeypatch):
    monkeypatch.setattr(rows, "FEWEST_TASKS", 2)
    parts = dd.from_pandas(panel.sort_values("year", ignore_index=True), npartitions=9)
    lazy, held = (
        kmd("y ~ x | z + z2", data[data.year > 2], **PANEL).fit(
            estimator="efficient", **clustered("judge")
        )
        for data in (parts, panel)
    )
    assert_same_record(lazy, held)


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_a_product_is_added_in_any_layout(orders):
    rng = np.random.default_rng(0)
    total, columns = (np.asarray(rng.random((9, 4)), order=order) for order in orders)
    weights = np.pad(rng.random((2, 2)), 1)
    expected = total + columns @ weights
    tall._add_product(total, columns, weights)
    assert_allclose(total, expected)


def test_tabulated_curves_and_a_sample_of_ranks(panel, monkeypatch):
    monkeypatch.setattr(blocks, "TABULATED_ROWS", 0)
    monkeypatch.setattr(blocks, "SORTED_ROWS", 500)
    both = models(panel.round({"z": 1}), "y ~ x | z + C(odd)", controls="w")
    assert_same_record(*(model.fit(estimator="efficient") for model in both))


def test_judges_in_one_cluster_are_left_out(panel):
    data = panel.assign(judge=np.where(panel.state < 3, 10 + panel.state, panel.judge))
    for estimator in ("2sls", "efficient"):
        both = models(data, "y ~ x | z + C(judge)", absorb="year")
        assert_same_record(*(m.fit(estimator=estimator, **clustered("state")) for m in both))


@pytest.mark.parametrize("level", ["C(judge)", "z2"])
def test_slopes_far_from_zero(panel, level):
    formula = f"y ~ x | {level} + C(judge):(t + I(t**2))"
    options = {"weights": "wt", "absorb": "year + judge" if level == "z2" else "year"}
    lazy = models(panel.assign(t=panel.z + 1_000), formula, **options)[0].fit(estimator="2sls")
    held = kmd(formula, panel.assign(t=panel.z), **options).fit(estimator="2sls")
    assert_allclose([*lazy.params, *lazy.bse], [*held.params, *held.bse], rtol=1e-7)
    assert "nearly collinear instruments" not in lazy._record.warnings


def test_singletons_are_dropped_in_turn(panel):
    # Each row of this chain is alone once the one before it is gone.
    chain = panel[:6].assign(firm=[900, 901, 901, 902, 902, 903], year=[0, 0, 20, 20, 21, 21])
    lazy, held = (
        model.fit(estimator="ols")
        for model in models(pd.concat([panel, chain], ignore_index=True), "y ~ x", **PANEL)
    )
    assert_same_record(lazy, held)
    assert lazy.nobs == kmd("y ~ x", panel, **PANEL).fit().nobs


def test_terms_learn_nothing_from_singletons(panel):
    is_alone = panel.groupby("firm").firm.transform("size") == 1
    data = panel.assign(judge=np.where(is_alone, -1, panel.judge))
    for formula in ("y ~ x + C(judge)", "y ~ standardize(x)"):
        both = models(data, formula, absorb="firm")
        lazy, held = (model.fit(estimator="ols") for model in both)
        assert_same_record(lazy, held)
        assert list(lazy.params.index) == list(held.params.index)


def test_a_control_and_an_outcome_far_from_zero_beside_effects(panel):
    expected = kmd("y ~ x | z", panel, **PANEL).fit(estimator="2sls")
    for model in models(panel.assign(y=panel.y + 1e8, w=panel.w + 1e7), "y ~ x | z", **PANEL):
        assert_allclose(model.fit(estimator="2sls").params, expected.params, rtol=1e-6)


@pytest.mark.parametrize("shares_folder", [True, False])
def test_a_lost_worker_changes_nothing(panel, monkeypatch, shares_folder):
    monkeypatch.setattr(Client, "run", lambda *_: {"a worker": shares_folder})
    expected = kmd("y ~ x | z", panel, absorb="firm + year").fit(estimator="2sls")
    with LocalCluster(n_workers=2, **IN_PROCESS) as cluster, Client(cluster) as client:
        model = kmd("y ~ x | z", dd.from_pandas(panel, npartitions=4), absorb="firm + year")
        passes = []
        whole_pass = cutting.SplitRows.sum

        def losing_a_worker(*arguments):
            passes.append(len(client.nthreads()))
            if len(passes) == 5:
                worker = max(cluster.workers.values(), key=lambda each: len(each.data))
                client.sync(worker.close)
            return whole_pass(*arguments)

        monkeypatch.setattr(cutting.SplitRows, "sum", losing_a_worker)
        assert_same_fit(model.fit(estimator="2sls"), expected)
        assert (passes[0], passes[-1]) == (2, 1)


def test_the_result_prints_and_saves_and_leaves_no_files(panel, tmp_path):
    frame = dd.from_pandas(panel, npartitions=2)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        res = kmd("y ~ x | z", frame, absorb="year").fit(estimator="2sls")
    assert not list(tmp_path.glob("kmdstats*"))
    assert "default estimator" in " ".join(str(res.summary()).split())
    assert_same_fit(pickle.loads(pickle.dumps(res)), res)
    stage = kmd("y ~ x | z", frame).fit().first_stage()
    assert "Partial R-squared" in str(stage)
    with pytest.raises(UnsupportedError, match="in memory"):
        stage.plot()


@pytest.mark.parametrize("estimator", ["kmd", "2sls", "efficient"])
def test_a_regressor_that_the_effects_explain(panel, estimator):
    frame = dd.from_pandas(panel, npartitions=2)
    with pytest.raises(IdentificationError, match="collinear with the controls"):
        kmd("y ~ x + np.sin(firm) | z + z2", frame, absorb="firm").fit(estimator=estimator)


def test_refusals(panel, monkeypatch):
    frame = dd.from_pandas(panel.assign(row=range(len(panel))), npartitions=2)
    with pytest.raises(IdentificationError, match="as many instruments"):
        kmd("y ~ x + w | z", frame).fit(estimator="2sls")
    with pytest.raises(UnsupportedError, match="over 200 instruments"):
        kmd("y ~ x | C(firm)", frame).fit(estimator="2sls").first_stage()
    with pytest.raises(UnsupportedError, match="over 2,000 instruments"):
        kmd("y ~ x | C(firm):C(year)", frame).fit(estimator="efficient")
    with pytest.raises(DataError, match="each is alone"):
        kmd("y ~ x | z", frame, absorb="row + year")
    monkeypatch.setattr(levels, "MOST_CROSSING_LEVELS", 100)
    with pytest.raises(UnsupportedError, match="levels cross the clusters"):
        kmd("y ~ x | z", frame, absorb="firm").fit(**clustered("city"))
    monkeypatch.setattr(levels, "MOST_OTHER_LEVELS", 20)
    with pytest.raises(UnsupportedError, match="over 20 levels in 'city'"):
        kmd("y ~ x | z", frame, absorb="firm + city")


@pytest.mark.parametrize("absorb", ["size", "size:odd", "year + size", "`my size`"])
def test_a_continuous_effect_is_refused_as_in_memory(panel, absorb):
    frame = panel.assign(size=panel.z2.round(4), half=panel.firm + 0.5)
    frame["my size"] = frame["size"]
    parts = dd.from_pandas(frame, npartitions=3)
    for data in (frame, parts):
        with pytest.raises(DataError, match="size.* in absorb= is continuous"):
            kmd("y ~ x | z", data, absorb=absorb)
    by_fractions = kmd("y ~ x | z", parts, absorb="half").fit(estimator="2sls")
    assert_allclose(
        by_fractions.params, kmd("y ~ x | z", frame, absorb="firm").fit(estimator="2sls").params
    )


@pytest.mark.parametrize("estimator", ["2sls", "efficient"])
def test_an_instrument_within_one_cluster_is_noticed_as_in_memory(panel, estimator):
    frame = panel.assign(confined=panel.z2 * (panel.state == panel.state.iloc[0]))
    in_memory, split = (
        kmd("y ~ x | confined", data, controls="w").fit(estimator=estimator, **clustered("state"))
        for data in (frame, dd.from_pandas(frame, npartitions=3))
    )
    assert_allclose(split.strength, in_memory.strength, rtol=1e-6)
    assert split.first_stage().diagnostics.F.isna().all()


def test_what_rounding_leaves_of_the_constant_is_no_instrument(monkeypatch):
    monkeypatch.setattr(cutting, "BLOCK_ROWS", 100_000)
    rng = np.random.default_rng(0)
    firm, year = rng.integers([25_000, 6], size=(200_000, 2)).T
    z, v, e = rng.standard_normal((3, 200_000))
    x = z / 10 + v
    data = pd.DataFrame({"y": x + v + e, "x": x, "z": z, "firm": firm, "year": year})
    both = models(data, "y ~ x | z", absorb="firm + year")
    assert_close_default_fits(*(model.fit(**clustered("year")) for model in both))


def test_a_model_fits_again_after_a_file_was_missing(panel, tmp_path):
    dd.from_pandas(panel, npartitions=4).to_parquet(tmp_path)
    part = tmp_path / "part.2.parquet"
    with (
        LocalCluster(n_workers=1, **IN_PROCESS) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        model = kmd("y ~ x | z", dd.read_parquet(tmp_path))
        moved = part.rename(tmp_path / "away")
        with pytest.raises(FileNotFoundError):
            model.fit()
        moved.rename(part)
        assert_allclose(model.fit().params, kmd("y ~ x | z", panel).fit().params, rtol=1e-4)
