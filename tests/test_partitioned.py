"""Dask fits against the same fits in memory."""

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from kmdstats import KMDError, kmd


@pytest.fixture(scope="module")
def frame(make_data):
    data = make_data(24_000).sort_values("g", ignore_index=True)  # each partition lacks a level
    data.loc[:4_100, "w"] = np.nan  # and the first has no usable row
    return data


def check(frame, formula, fit, **options):
    ours = kmd(formula, dd.from_pandas(frame, npartitions=6), **options).fit(**fit)
    expected = kmd(formula, frame, **options).fit(**fit)
    assert ours.bandwidth == pytest.approx(expected.bandwidth, rel=1e-9)
    assert ((ours.params - expected.params) / expected.bse).abs().max(skipna=False) < 1e-3
    assert_allclose([*ours.bse, *ours.strength], [*expected.bse, *expected.strength], rtol=1e-3)
    assert ours.spec_test().pvalue == pytest.approx(expected.spec_test("spectral").pvalue, abs=1e-3)
    assert f"{expected.nobs:,}" in str(ours.summary())
    assert_allclose(ours.predict(frame[-5:]), expected.predict(frame[-5:]), atol=1e-3)


def test_categories_and_transforms_agree(frame):
    check(frame, "y ~ center(x) + g | z + g", {"cov_type": "HC1"})


def test_clustered_weighted_system_on_a_cluster(frame):
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
        check(frame, "y + y2 ~ x | z + z2", fit, controls="standardize(w) + g", weights="wt")


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("y ~ x | z", {"absorb": "firm"}, "absorb="),
        ("y = b*x | z", {"start": {"b": 0}}, "nonlinear"),
        ("y ~ bs(x, df=4)", {}, "bs"),
        ("y ~ I(x - x.mean())", {}, "depends on other rows"),
    ],
)
def test_refusals(data, formula, options, name):
    with pytest.raises(KMDError, match=f"{name}.*not supported on a Dask"):
        kmd(formula, dd.from_pandas(data, npartitions=2), **options)
