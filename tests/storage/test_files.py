"""Saving and loading."""

import copy
import os
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kmdstats import KMD, KMDResults, kmd
from kmdstats.errors import StorageError
from kmdstats.storage import format as storage


def models(data):
    def double(values):
        return 2 * values

    return [
        kmd("y + y2 ~ center(x) + g + double(w) | z + g + w", data, weights="wt"),
        kmd(
            "ye = exp(a + b*x) | z",
            data,
            start={"a": 0, "b": 0},
            kernel=lambda A, B: (1 + A @ B.T) ** 3,
        ),
        kmd("y ~ x | z", data, controls="bs(w, df=4)", absorb="g", approximation="lowrank", rank=9),
        KMD(data.y, data[["x", "w"]], data[["z", "w"]]),
    ]


@pytest.mark.filterwarnings("ignore:Few effective")
def test_new_process(data, tmp_path):
    data = data.set_axis(pd.date_range("2000", periods=300, tz="UTC"))
    fits = [model.fit() for model in models(data)]
    for number, res in enumerate(fits):
        res.save(tmp_path / f"{number}")
        res.save(tmp_path / f"{number}bare", remove_data=True)
    data.to_pickle(tmp_path / "data")
    script = """
import pandas as pd, sys
from kmdstats import KMDResults as R
d, out = pd.read_pickle(sys.argv[1] + '/data'), []
for j in range(4):
    r, b = R.load(f'{sys.argv[1]}/{j}'), R.load(f'{sys.argv[1]}/{j}bare')
    out.append((r.resid, r.spec_test('bootstrap').pvalue, b.predict(d[5:9]), str(b.summary())))
pd.to_pickle(out, sys.argv[1] + '/out')
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    for res, (resid, pvalue, predicted, summary) in zip(fits, pd.read_pickle(tmp_path / "out")):
        assert resid.index.equals(data.index)
        assert_allclose(resid, res.resid)
        assert_allclose(predicted, res.fittedvalues[5:9])
        assert (pvalue, summary) == (res.spec_test("bootstrap").pvalue, str(res.summary()))


def test_copy_and_remove_data(data):
    res = KMD.from_residuals(lambda p: data.y - 1 - p.b * data.x, data.z, {"b": 0}).fit()
    twin = copy.deepcopy(res)
    res.remove_data()
    assert res.spec_test().pvalue == twin.spec_test().pvalue and not hasattr(res, "resid")
    assert len(twin.resid) == 300


def test_bad_files_and_failed_saves(data, tmp_path, monkeypatch):
    res, path = kmd("y ~ x | z", data).fit(), tmp_path / "result"
    monkeypatch.setattr(storage, "FORMAT", 99)
    res.save(path)
    monkeypatch.undo()
    with pytest.raises(StorageError, match="newer kmdstats"):
        KMDResults.load(path)
    path.write_bytes(old := path.read_bytes()[:900])
    with pytest.raises(StorageError, match="truncated"):
        KMDResults.load(path)
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(StorageError, match="Could not save"):
        res.save(path)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]
