"""Saving and copying keep everything, and ``remove_data`` keeps no rows."""

import copy
import datetime
import io
import pickle
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from comparing import assert_same_fit, clustered
from dateutil import tz

from kmdstats import KMD, KMDResults, kmd
from kmdstats.errors import DataWarning, StorageError

DAYS = pd.date_range("2020", periods=300, name="day")
ZONES = [
    tz.tzutc(),
    tz.gettz("Etc/GMT-2"),
    tz.tzoffset("x", 3600),
    zoneinfo.ZoneInfo("Asia/Tokyo"),
    datetime.timezone(datetime.timedelta(hours=-3), "local"),
    "UTC",
]
INDEXES = [
    *(DAYS.tz_localize(zone) for zone in ZONES),
    DAYS.as_unit("s"),
    DAYS - DAYS[0],
    DAYS.to_period("D"),
    pd.interval_range(DAYS[0], periods=300),
    pd.CategoricalIndex(DAYS.tz_localize(tz.tzutc())),
    pd.Index([None, *range(299)], dtype="Int64"),
    pd.Index([(j, "a") for j in range(300)], tupleize_cols=False),
    pd.Index(map(str, range(300))),
    pd.MultiIndex.from_arrays([DAYS.tz_localize(tz.tzutc()), [np.nan, *range(299)]]),
]


def saved(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: type(index).__name__)
def test_any_index_and_column_comes_back(data, index):
    frame = data.assign(c=index.get_level_values(0)[data.wt]).set_axis(index)
    res = kmd("y ~ x | z", frame, controls="C(c)").fit()
    loaded = KMDResults.load(io.BytesIO(saved(res)))
    pd.testing.assert_series_equal(loaded.resid, res.resid)
    pd.testing.assert_series_equal(loaded.predict(frame), res.fittedvalues)


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_keeps_its_cluster_columns(data, twin):
    model = kmd("y ~ x | z", data.set_index("year"))
    for groups in ("firm", "g:year"):
        assert_same_fit(twin(model).fit(**clustered(groups)), model.fit(**clustered(groups)))
    res = model.fit(**clustered("firm"))
    assert_same_fit(twin(res).model.fit(**clustered("firm")), res)


def test_a_sparse_column(data):
    frame = data.assign(u=pd.arrays.SparseArray(data.firm))
    res = pickle.loads(pickle.dumps(kmd("y ~ x | z", frame, controls="u"))).fit(**clustered("u"))
    assert_same_fit(res, kmd("y ~ x | z", data, controls="firm").fit(**clustered("firm")))


def test_a_saved_result_holds_no_other_column(data):
    file = saved(kmd("y ~ x | z", data).fit())
    assert data.y[:4].to_numpy().tobytes() in file and data.w[:4].to_numpy().tobytes() not in file


def test_remove_data_leaves_no_rows(data):
    secret, other = data.y.to_numpy(), data  # noqa: F841 (a formula reads it)

    def shifted(values):
        return values - secret.mean()

    for model in (
        KMD.from_residuals(lambda p: data.y - p.a - p.b * data.x, data.z, {"a": 0, "b": 0}),
        kmd("shifted(y) ~ x | z", data),
        kmd("y ~ x | z", data, controls="I(other.w)"),
    ):
        file = saved(model.fit(), remove_data=True)
        assert secret[:4].tobytes() not in file
        assert "No. Observations" in str(KMDResults.load(io.BytesIO(file)).summary())
    with pytest.warns(DataWarning, match="'shifted', which predictions need, holds"):
        kmd("y ~ shifted(x) | z", data).fit().remove_data()


def test_a_file_that_would_not_load_is_not_written(data, tmp_path, monkeypatch):
    res = kmd("y ~ x | z", data).fit()
    monkeypatch.setattr(np, "frombuffer", None)
    with pytest.raises(StorageError, match="Nothing was saved"):
        res.save(tmp_path / "result")
    assert not list(tmp_path.iterdir())
