"""Seeding, resuming, failed fits, the summary figures and the command."""

import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

from kmdstats.errors import OptionError
from kmdstats.simulation import DESIGNS, Cell, Design, compare, paper_cells, run, summarise
from kmdstats.simulation.__main__ import main

CELLS = [Cell(DESIGNS["regression"], n, 3) for n in (100, 200)]


def test_results_do_not_depend_on_the_number_of_workers():
    assert_frame_equal(*(run(CELLS, reps=3, n_boot=19, n_jobs=jobs) for jobs in (1, 2)))


def test_a_dask_client_gives_the_same_results():
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        found = run(CELLS, reps=3, n_boot=19, n_jobs=2)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] >= 2
    assert_frame_equal(found, run(CELLS, reps=3, n_boot=19))


def test_methods_run_apart_see_the_same_samples():
    # With a constant variance the oracle is OLS.
    ols, oracle = (run(CELLS, [method], reps=3) for method in ("ols", "oracle_gmm"))
    assert_frame_equal(ols.drop(columns="method"), oracle.drop(columns="method"))


def test_a_rerun_reads_its_own_batches_and_not_those_of_another_seed(tmp_path):
    drawn = []

    def sample(rng, cell):
        drawn.append(cell)
        return DESIGNS["regression"].sample(rng, cell)

    cells = [Cell(Design("counted", sample), 50, 3)]
    first = run(cells, ["ols"], reps=3, out=tmp_path)
    assert_frame_equal(run(cells, ["ols"], reps=3, out=tmp_path), first)
    assert len(drawn) == 3
    assert not run(cells, ["ols"], reps=3, seed=1, out=tmp_path).equals(first)


def test_failed_fits_are_counted():
    def sample(rng, cell):
        draw = DESIGNS["regression"].sample(rng, cell)
        draw.arrays["X"][:, 1] = draw.arrays["X"][:, 0]
        return draw

    summary = summarise(run([Cell(Design("collinear", sample), 50, 3)], reps=3))
    assert summary[["reps", "failures"]].to_numpy().tolist() == [[3, 3]]


def test_summary_figures_by_hand():
    columns = {
        "error theta": [1.0, -3.0, np.nan],
        "se theta": [1.0, 1.0, np.nan],
        "pvalue": [0.05, 0.06, np.nan],
        "failed": [False, False, True],
    }
    summary = summarise(pd.DataFrame(columns).assign(**CELLS[0].key, method="kmd"))
    expected = {"bias": -1, "rmse": np.sqrt(5), "coverage": 0.5, "rejection": 0.5}
    assert dict(zip(summary["measure"], summary["ours"])) == pytest.approx(expected)
    assert set(summary["failures"]) == {1}


def test_gap_is_in_standard_errors_of_the_difference():
    rows = pd.DataFrame({"pvalue": [0.0] * 100 + [1.0] * 900, "failed": False})
    row = compare(summarise(rows.assign(**CELLS[0].key, method="kmd"))).iloc[0]
    assert row["published"] == 0.046
    assert row["z"] == pytest.approx((0.054 - 0.0005) / np.sqrt(2 * 0.073 * 0.927 / 1_000))


def test_every_method_of_the_tables_runs():
    plan = {
        cell: methods
        for cell, methods in paper_cells(designs=["regression", "boxcox_0", "iv_mixed"]).items()
        if (cell.n, cell.p, cell.errors, cell.data) == (100, 3, "homoskedastic", "true_model")
    }
    replications = run(plan, reps=2, n_boot=19, trees=3)
    assert set(replications["method"]) == set().union(*paper_cells().values())
    assert not replications["failed"].any()


def test_a_misspelt_method_gets_a_suggestion():
    with pytest.raises(OptionError, match="Did you mean 'ols'"):
        run(CELLS, ["osl"])


def test_a_missing_extra_stops_the_run_before_any_work(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    cells = paper_cells("estimation", methods=["ols", "dml_os"])
    with pytest.raises(ImportError, match="'forest' extra"):
        run(cells, reps=2, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_command_prints_and_writes_the_comparison(tmp_path, capsys):
    options = "estimation --designs regression --methods ols fwls --reps 5 --fewer fwls=3 --jobs 1"
    main([*options.split(), "--out", str(tmp_path), "--csv", str(tmp_path / "table.csv")])
    assert "0 of 60 fits failed in 12 cells" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "table.csv").dropna(subset="published")
    assert table.value_counts(["method", "reps"]).to_dict() == {("ols", 5): 24, ("fwls", 3): 24}


@pytest.mark.parametrize(
    ("options", "message"),
    [("--fewer osl=3", "Did you mean 'ols'"), ("--fewer ols", "such as"), ("--jobs 0", "n_jobs")],
)
def test_command_explains_bad_options(options, message, capsys, tmp_path):
    with pytest.raises(SystemExit):
        main([*options.split(), "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
