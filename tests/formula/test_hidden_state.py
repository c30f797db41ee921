"""A model depends on its formula and data alone, and leaves the process as it found it."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import patsy.mgcv_cubic_splines
import patsy.splines
import pytest
from comparing import assert_same_fit

from kmdstats import kmd
from kmdstats.errors import DataError
from kmdstats.formula.terms import parse_terms


def test_an_ordinary_model_never_sets_the_recursion_limit(data, monkeypatch):
    calls = []
    monkeypatch.setattr(sys, "setrecursionlimit", calls.append)
    kmd("y ~ x | z", data, controls="w + I(w**2 + 0.123)")
    assert not calls


def test_long_formulas_in_several_threads_restore_the_recursion_limit():
    limit = sys.getrecursionlimit()
    size = limit // 2 + 100  # patsy takes two frames a term
    sums = [" + ".join(f"v{k}_{j}" for j in range(size)) for k in range(6)]
    with ThreadPoolExecutor(3) as pool:
        assert [len(terms) for terms in pool.map(parse_terms, sums)] == [size + 1] * 6
    assert sys.getrecursionlimit() == limit


def test_long_arithmetic_is_read(data):
    total = " + ".join(["w"] * 1200)
    long = kmd("y ~ x | z", data, controls=f"I({total})").fit()
    assert_same_fit(long, kmd("y ~ x | z", data, controls="I(1200 * w)").fit())


def positive(values):
    assert isinstance(values, pd.Series | float)
    return 1.0 * (values > 0)


def is_a(label):
    return float(label == "a") if isinstance(label, str) else 0.0


@pytest.mark.parametrize(
    ("term", "rows"), [("positive(w)", 280), ("w.apply(positive)", 280), ("g.apply(is_a)", 300)]
)
def test_a_check_of_types_keeps_no_missing_row_unless_it_asks_for_a_label(data, term, rows):
    data.loc[:19, ["w", "g"]] = np.nan
    assert kmd("y ~ x | z", data, controls=term).fit().nobs == rows


@pytest.mark.parametrize(
    "term",
    ["bs(w, df=6000)", "bs(w, 6000)", "cr(w, df=10**6)", "bs(w, knots=np.linspace(-1, 1, 7000))"],
)
def test_an_oversized_spline_is_refused_before_it_is_evaluated(data, monkeypatch, term):
    monkeypatch.delattr(patsy.splines, "_eval_bspline_basis")
    monkeypatch.delattr(patsy.mgcv_cubic_splines, "_get_crs_dmatrix")
    with pytest.raises(DataError, match="limit is 5,000. Use a smaller df"):
        kmd("y ~ x | z", data, controls=term)


def test_an_oversized_tensor_product_is_refused(data):
    with pytest.raises(DataError, match=r"te\(…\) would make 6,400 columns"):
        kmd("y ~ x | z", data, controls="te(cr(w, df=80), cr(z2, df=80))")
