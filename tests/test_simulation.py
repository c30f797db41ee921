"""The runner and the comparators."""

import numpy as np
import pandas as pd
import pytest

from kmdstats import KMDError
from kmdstats.simulation import DESIGNS, Cell, Design, run, summarise
from kmdstats.simulation.__main__ import main


def test_workers_and_resuming_change_nothing(tmp_path):
    cells = [Cell(DESIGNS["iv_linear"], n, 3) for n in (60, 80)]
    first = run(cells, reps=3, n_boot=19, n_jobs=2, out=tmp_path)
    pd.testing.assert_frame_equal(first, run(cells, reps=3, n_boot=19))
    never = [Cell(Design("iv_linear", pytest.fail), n, 3) for n in (60, 80)]
    pd.testing.assert_frame_equal(first, run(never, reps=3, n_boot=19, out=tmp_path))


def test_failed_fits_are_counted():
    table = summarise(run([Cell(DESIGNS["regression"], 3, 5)], reps=4))
    assert table[["reps", "failures"]].to_numpy().tolist() == [[4, 4]]
    with pytest.raises(KMDError, match="Did you mean 'kmd'"):
        run([Cell(DESIGNS["regression"], 9, 1)], ["kmdd"])


@pytest.mark.parametrize(
    ("design", "methods"),
    [
        ("regression", ["ols", "fwls", "oracle_gmm", "efficient"]),
        ("boxcox_0", ["nl2s", "shin_md", "oracle_gmm"]),
        ("iv_mixed", ["oracle_gmm", "sieve_gmm", "smd_h1", "smd_hdim", "dml_os"]),
    ],
)
def test_comparators_find_the_truth(design, methods):
    found = run([Cell(DESIGNS[design], 900, 3)], methods, reps=2, trees=5)
    assert not found.failed.any() and np.abs(found.filter(like="error ")).max(axis=None) < 0.2


def test_command(tmp_path, capsys):
    main(["estimation", "--methods", "ols", "--reps", "20", "--jobs", "1", "--out", str(tmp_path)])
    assert "0.1210" in capsys.readouterr().out
