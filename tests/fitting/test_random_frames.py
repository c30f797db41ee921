"""On drawn frames and formulas, our design equals patsy's and Dask equals memory."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from comparing import clustered
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import UnsupportedError

N = 240
ROW_TERMS = [
    *("w", "k", "g", "flag", "grade", "kind", "C(k)", "C(g, Sum)", "I(k**2)", "np.log(k + 1)"),
    *("g.str.upper()", "day.dt.month", "C(day.dt.quarter)", "w.fillna(0)", "w.isna()"),
    *("k.between(1, 2)", "I(grade >= 'mid')", "I(day > '2020-06-01')", "np.abs(w)"),
]
NEIGHBOUR_TERMS = [
    *("w.shift(1)", "k.diff()", "g.shift(-1)", "w.groupby(firm).transform('mean')"),
    *("w.groupby(firm).shift(1)", "w.ffill()", "I(w - w.mean())", "k.cumsum()"),
]
STORAGE = {
    "w": ["float64", "Float64", object, "double[pyarrow]"],
    "k": ["int64", "int8", "uint16", "Int64", object, "int32[pyarrow]"],
    "g": [object, "string", "category", "string[pyarrow]"],
    "flag": [bool, "boolean", object],
}
seeded = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])


@st.composite
def frames(draw):
    """A frame in plain types, and the same frame as some user stores it."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    z, u, w, v = rng.standard_normal((4, N))
    plain = pd.DataFrame({"z": z, "x": 2 * z + u, "y": 2 * z + 2 * u + v, "w": w}).assign(
        k=rng.integers(4, size=N),
        g=rng.choice(["a", "b", "c"], N).astype(object),
        flag=rng.random(N) < 0.5,
        grade=pd.Categorical.from_codes(rng.integers(3, size=N), ["low", "mid", "high"], True),
        kind=pd.Categorical(rng.integers(3, size=N)),
        day=pd.Timestamp("2020") + pd.to_timedelta(rng.integers(360, size=N), "D"),
        firm=rng.integers(40, size=N),
        wt=rng.uniform(1, 3, N),
    )
    for name in draw(st.sets(st.sampled_from(["y", "z", "w", "g"]))):
        plain[name] = plain[name].where(rng.random(N) > 0.1)
    plain = plain.sort_values(draw(st.sampled_from(["x", "k", "g", "w", "kind"])))
    plain = plain.set_axis(rng.integers(50, size=N)) if draw(st.booleans()) else plain
    return plain, plain.astype(
        {name: draw(st.sampled_from(each)) for name, each in STORAGE.items()}
    )


def sums_of(factors):
    terms = st.lists(st.sampled_from(factors), min_size=1, max_size=2, unique=True).map(":".join)
    return st.lists(terms, min_size=1, max_size=3).map(" + ".join)


@settings(seeded, max_examples=150)
@given(frames(), sums_of(ROW_TERMS + NEIGHBOUR_TERMS))
def test_our_design_is_patsys(pair, terms):
    plain, stored = pair
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = kmd(f"y ~ x + {terms} | z", stored)
        outcome, expected = patsy.dmatrices(f"y + z ~ x + {terms}", plain)
    # patsy keeps a level that has no rows left, as a column of zeros.
    ours, theirs = (
        {name: column for name, column in zip(names, np.asarray(X).T) if column.any()}
        for names, X in [
            (model.exog_names, model.exog),
            (expected.design_info.column_names, expected),
        ]
    )
    assert list(ours) == list(theirs)
    assert_allclose(list(ours.values()), list(theirs.values()), atol=1e-12)
    assert_allclose(model.endog, outcome[:, 0])


@pytest.fixture(scope="module")
def objects_as_they_are():
    with dask.config.set({"dataframe.convert-string": False}):
        yield


@pytest.mark.usefixtures("objects_as_they_are")
@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
@settings(seeded, max_examples=40)
@given(
    frames(),
    sums_of([*ROW_TERMS, "center(w)", "standardize(k)", *NEIGHBOUR_TERMS[::3]]),
    st.lists(st.integers(0, N), max_size=3).map(sorted),
    st.sampled_from(
        [{}, {"cov_type": "HC1"}, clustered("firm"), clustered("day"), clustered("k:firm")]
    ),
    st.sampled_from([None, "wt"]),
)
def test_dask_equals_memory(pair, terms, cuts, covariance, weights):
    pieces = [pair[1].iloc[a:b] for a, b in zip([0, *cuts], [*cuts, N])]
    lazy = dd.from_map(
        lambda j: pieces[j], range(len(pieces)), meta=pieces[0][:0], enforce_metadata=False
    )
    lazy["kind"] = lazy.kind.astype(int).astype("category")  # each partition finds its own levels
    options = {"controls": terms, "weights": weights}
    if any(term in terms for term in NEIGHBOUR_TERMS):
        with pytest.raises(UnsupportedError, match="depends on other rows"):
            kmd("y ~ x | z", lazy, **options)
        return
    found, expected = (
        kmd("y ~ x | z", d, **options).fit(**covariance) for d in (lazy, lazy.compute())
    )
    assert (found.nobs, list(found.params.index)) == (expected.nobs, list(expected.params.index))
    assert ((found.params - expected.params).abs() <= 1e-3 * expected.bse).all()
    assert_allclose(found.bse, expected.bse, rtol=1e-3)
