"""2SLS, OLS and first stages on Dask equal those in memory."""

import pickle

import dask.dataframe as dd
import pandas as pd
import pytest
from comparing import assert_same_fit, clustered
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import IdentificationError, UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
MODELS = [
    ("y ~ x | z", {}),
    ("y ~ x + y2 + w | z + z2 + d + w + g:z", {"weights": "wt"}),
    ("y + y2 ~ x | z + C(wt)", {"controls": "w + g"}),
]
FITS = [{}, {"cov_type": "HC1"}, clustered("firm")]


def both(data, formula, options, **fit):
    frames = (dd.from_pandas(data, npartitions=3), data)
    return [kmd(formula, frame, **options).fit(**fit) for frame in frames]


@pytest.mark.parametrize(
    ("model", "fit"), list(zip(MODELS * 2, FITS + FITS[1:] + FITS[:1])), ids=str
)
def test_equal_to_memory(data, model, fit):
    assert_same_fit(*both(data, *model, estimator="ols", **fit))
    lazy, held = both(data, *model, estimator="2sls", **fit)
    assert_same_fit(lazy, held)
    assert_allclose(lazy.strength, held.strength)
    assert_allclose(lazy.effective_clusters, held.effective_clusters)
    assert lazy._record.warnings == held._record.warnings
    found, expected = lazy.first_stage(), held.first_stage()
    pd.testing.assert_frame_equal(found.params, expected.params, rtol=1e-7)
    pd.testing.assert_frame_equal(found.bse, expected.bse, rtol=1e-7)
    assert_allclose(found.diagnostics.iloc[:, :5], expected.diagnostics.iloc[:, :5])
    assert found.kleibergen_paap == pytest.approx(expected.kleibergen_paap)


def test_the_result_prints_and_saves(data):
    frame = dd.from_pandas(data, npartitions=2)
    res = kmd("y ~ x | z", frame).fit(estimator="2sls")
    assert "default estimator" in " ".join(str(res.summary()).split())
    assert_same_fit(pickle.loads(pickle.dumps(res)), res)
    stage = kmd("y ~ x | z", frame).fit().first_stage()
    assert "Effective F" in str(stage)
    with pytest.raises(UnsupportedError, match="in memory"):
        stage.plot()


def test_refusals(data):
    frame = dd.from_pandas(data.assign(row=range(300)), npartitions=2)
    with pytest.raises(IdentificationError, match="as many instruments"):
        kmd("y ~ x + w | z", frame).fit(estimator="2sls")
    with pytest.raises(UnsupportedError, match="over 200 instruments"):
        kmd("y ~ x | C(row)", frame).fit(estimator="2sls")
    with pytest.raises(UnsupportedError, match="also an instrument"):
        kmd("y ~ x | C(firm)", frame).fit(estimator="2sls", **clustered("firm"))
