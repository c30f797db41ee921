"""Terms see the user's column, with its type and all its rows."""

import datetime
import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from comparing import assert_same_fit
from numpy.testing import assert_allclose
from scipy.stats import zscore  # noqa: F401 (formulas call it)

from kmdstats import KMD, kmd
from kmdstats.errors import DataError, DataWarning, FormulaError, UnsupportedError

cutoff = -1.0


@pytest.fixture
def rich(data):
    """Shuffled rows, with gaps in the outcome and in ``v``."""
    return data.assign(
        y=data.y.where(data.index % 7 > 0),
        v=data.z2.where(data.index % 5 > 0),
        date=pd.date_range("2019-11-01", periods=300),
        day=pd.date_range("2019-11-01", periods=300).date,
        quarter=pd.period_range("2019Q1", periods=8, freq="Q")[data.index % 8],
        grade=pd.Categorical.from_codes(data.wt - 1, ["low", "mid", "high"], ordered=True),
        kind=(data.year % 4).astype("category"),
        code=data.g + data.wt.astype(str),
        share=(data.year % 10 / 10).astype("float32"),
        big=2**60 + data.year,
    ).sort_values("z2")


def lagged(column):
    return column.shift(1)


def positive(column):
    return np.where(column > 0, 1, 0)


def filled(column):
    return column.fillna(0)


def demeaned(column, groups):
    return column - column.groupby(groups).transform("mean")


HOLIDAYS = [datetime.date(2020, 1, day) for day in range(1, 20)]
AS_IN_PATSY = [
    "filled(v)",
    "demeaned(w, firm)",
    "day.isin(HOLIDAYS)",
    "I(day > HOLIDAYS[3])",
    "date.dt.month",
    "C(date.dt.quarter)",
    "date.between('2020-01-01', '2020-03-01')",
    "I((date - date.min()).dt.days)",
    "I(quarter >= '2020-04-01')",
    "grade.between('mid', 'high')",
    "grade.cat.codes",
    "kind.where(kind != 3, 2).cat.remove_unused_categories()",
    "code.str[0]",
    "code.str.endswith('1')",
    "wt.astype(str).str.len():w",
    "I(big % 7)",
    "I(share >= 0.7)",
    "w.shift(1)",
    "w.shift(1).fillna(0)",
    "lagged(v)",
    "v.fillna(0) + v.isna()",
    "v.ffill()",
    "np.where(v.isna(), 0, v > 0)",
    "np.where(d == 1, v, 0)",
    "v.groupby(firm).transform('mean')",
    "w.groupby(firm).diff()",
    "x.groupby(firm).shift(1)",
    "y.shift(1)",
    "g.shift(1)",
    "g.map({'a': 1.0, 'b': 3.0})",
    "np.log(wt).rolling(3).mean()",
]


@pytest.mark.parametrize("term", AS_IN_PATSY)
def test_a_term_gives_what_patsy_gives(rich, term):
    expected = patsy.dmatrix(term, rich, return_type="dataframe").iloc[:, 1:]
    names = [f"c{j}" for j in range(expected.shape[1])]
    clean = kmd("y ~ x | z", rich.join(expected.set_axis(names, axis=1)), controls=names).fit()
    res = kmd("y ~ x | z", rich, controls=term).fit()
    assert_same_fit(res, clean)
    counts = re.findall(r"(\d+) (?:missing|lost to lags)", str(res.summary()))
    assert sum(map(int, counts)) == 300 - res.nobs
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.resid, clean.resid, atol=1e-9)
    if ".min()" not in term:
        predicted = loaded.predict(rich)
        assert_allclose(predicted[res.resid.index], clean.fittedvalues, atol=1e-9)
        assert predicted.isna().sum() == 300 - len(expected)


@pytest.mark.parametrize("nullable", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "I(v > 0)",
        "v.between(0, 1)",
        "np.where(v > 0, 1, 0)",
        "I(v > np.median(v))",
        "zscore(v)",
        "v.round().astype(int)",
        "np.digitize(v, [0, 1])",
        "text.str.contains('a')",
        "text.isin(['a'])",
        "C(text.astype(str))",
        "day.dt.is_month_end",
        "I(v**0 * w)",
        "v.apply(lambda s: 1 if s > 0 else 0)",
        "np.array([1 if s > 0 else 0 for s in v])",
        "positive(v)",
    ],
)
def test_a_missing_value_is_not_read_as_false(rich, term, nullable):
    gappy = rich.assign(text=rich.g.where(rich.v.notna()), day=rich.date.where(rich.v.notna()))
    gappy = gappy.dropna(subset="y")
    clean = kmd("y ~ x | z", gappy.dropna(subset="v"), controls=term).fit()
    gappy = gappy.convert_dtypes() if nullable else gappy
    assert_same_fit(kmd("y ~ x | z", gappy, controls=term).fit(), clean)


def test_a_comparison_with_a_missing_lag_is_missing(data):
    clean = kmd("y ~ x | z", data.assign(c=data.w.shift(1) > 0)[1:], controls="c").fit()
    assert_same_fit(kmd("y ~ x | z", data, controls="I(w.shift(1) > 0)").fit(), clean)


@pytest.mark.parametrize(
    "term", ["np.power(n, 3)", "n.pow(3)", "cube(n)", "I(n*n*n)", "I(1 / n**-3)", "I(n.abs()**3)"]
)
def test_integers_do_not_overflow(data, term):
    def cube(values):
        return values**3 / 1e19

    frame = data.assign(n=2_000_000 * data.wt)
    res, clean = (kmd("y ~ x | z", frame, controls=c).fit() for c in (term, "I(wt**3)"))
    assert_allclose(res.resid, clean.resid, atol=1e-9)


@pytest.mark.parametrize(
    "term", ["log(d)", "log(w)", "np.log(w).shift(1)", "np.log(w.shift(1))", "I(w.shift(1)**0.5)"]
)
def test_an_undefined_number_is_not_a_missing_one(data, term):
    with pytest.raises(DataError, match="is not finite in"):
        kmd("y ~ x | z", data, controls=term)


def test_transforms_learn_from_the_rows_used_and_lags_see_the_others(rich):
    used = rich.assign(lag=rich.w.shift(1)).dropna(subset=["y", "lag"])
    res = kmd("y ~ x | z", rich, controls="bs(w.shift(1), df=4) + center(z2).shift(1)").fit()
    used["before"] = rich.z2.shift(1) - used.z2.mean()
    assert_same_fit(res, kmd("y ~ x | z", used, controls="bs(lag, df=4) + before").fit())


def test_a_subset_comes_first_as_in_statsmodels(data):
    res = kmd("y ~ x | z", data, controls="w.shift(1)", subset=data.d == 1).fit()
    assert_same_fit(res, kmd("y ~ x | z", data[data.d == 1], controls="w.shift(1)").fit())


def test_a_result_in_another_order_is_matched_by_its_labels(rich):
    term = "w.groupby(firm).rolling(2).mean()"
    column = rich.w.groupby(rich.firm).transform(lambda w: w.rolling(2).mean())
    clean = kmd("y ~ x | z", rich.assign(c=column), controls="c").fit()
    assert_same_fit(kmd("y ~ x | z", rich, controls=term).fit(), clean)
    with pytest.raises(FormulaError, match="cannot be matched"):
        kmd("y ~ x | z", rich.set_index("g"), controls=term)


def test_a_lookup_by_a_column_keeps_that_columns_rows(rich):
    table, rich["key"] = pd.Series(np.arange(300.0) ** 0.5), np.arange(300)
    clean = kmd("y ~ x | z", rich.assign(c=table.to_numpy()), controls="c").fit()
    assert_same_fit(kmd("y ~ x | z", rich, controls="table[key]").fit(), clean)


def test_a_category_stays_one_when_relabelled_and_is_a_number_in_arithmetic(rich):
    assert len(kmd("y ~ x | z", rich, controls="kind.where(kind < 2, 9)").exog_names) == 4
    number = kmd("y ~ x | z", rich, controls="I(year % 4 * 2)").fit()
    assert_same_fit(kmd("y ~ x | z", rich, controls="I(kind * 2)").fit(), number)


def test_a_lag_with_a_parameter(rich):
    res = kmd("y = a + b*x + c*w.shift(1) | z + w.shift(1)", rich, start=dict.fromkeys("abc", 0))
    clean = kmd("y ~ x + lag | z + lag", rich.assign(lag=rich.w.shift(1))).fit()
    assert_same_fit(res.fit(), clean)
    with pytest.warns(DataWarning, match="not on their lags"):
        kmd("y = a + c*w.shift(1)", rich, start=dict.fromkeys("ac", 0))


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
def test_a_lag_of_a_conditioning_variable_is_not_a_function_of_it(data):
    assert kmd("y ~ w.shift(1) | z + w", data).fit().endogenous == ["w.shift(1)"]


def test_new_rows_get_the_types_of_the_fit(rich):
    terms = "grade.cat.codes + date.dt.month + I(quarter > '2019Q3')"
    res = pickle.loads(pickle.dumps(kmd("y ~ x | z", rich, controls=terms).fit()))
    row = rich.dropna(subset="y")[:1]
    as_text = row.astype({"grade": str, "date": str, "quarter": str})
    assert_allclose(res.predict(as_text), res.fittedvalues[:1])


def test_pythons_dates_work_as_pandas_do(rich):
    terms = "{0}.dt.month + I({0} >= '2020-02-01') + I(({0} - HOLIDAYS[0]).dt.days)"
    fits = (kmd("y ~ x | z", rich, controls=terms.format(name)).fit() for name in ("day", "date"))
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("term", "meaning"),
    [
        ("date.isin(['2020-01-01', '2020-01-03'])", "day.isin(HOLIDAYS[:3:2])"),
        ("C(date.str[:4])", "C(date.dt.year)"),
    ],
)
def test_dates_still_work_as_text(rich, term, meaning):
    assert_same_fit(*(kmd("y ~ x | z", rich, controls=each).fit() for each in (term, meaning)))


def test_intervals_are_named_as_in_patsy(data):
    term = "pd.cut(w, [-9, 0, 9])"
    assert kmd(f"y ~ {term}", data).exog_names == patsy.dmatrix(term, data).design_info.column_names


def test_a_time_of_day_is_matched_by_value(data):
    timed = data.assign(at=pd.Timestamp("2020-01-01") + pd.to_timedelta(6 * (data.index % 8), "h"))
    res = kmd("y ~ x | z", timed, absorb="at").fit()
    assert_allclose(res.predict(timed[:1]), res.fittedvalues[:1])


def test_a_statistic_of_all_rows_is_not_taken_again_on_new_ones(data):
    pooled = ["I(w - w.mean())", "zscore(w)", "I(w.shift(1) - w.mean())", "pd.get_dummies(g)"]
    for term in [*pooled, "w.groupby(g).ngroup()", "C(pd.factorize(g)[0])", "I(w - w.iloc[0])"]:
        with pytest.raises(UnsupportedError, match="depends on the other rows"):
            kmd("y ~ x | z", data, controls=term).fit().predict(data[:3])


def test_a_drift_is_evaluated_like_a_term(rich):
    res = kmd("y ~ x | z + grade + w", rich).fit()
    for text, function in [
        ("9 * (grade >= 'mid')", lambda d: 9 * (d.grade >= "mid")),
        ("9 * w.shift(1).fillna(0)", lambda d: 9 * d.w.shift(1).fillna(0)),
    ]:
        expected = res.local_power(function(rich))
        assert_allclose([res.local_power(text), res.local_power(function)], expected)
    assert res.local_power("date.dt.month") == pytest.approx(res.local_power(rich.date.dt.month))
    with pytest.raises(DataError, match="missing in"):
        res.local_power("v > 0")


def test_a_comprehension_sees_its_functions_names(data):
    cutoff = 1.0  # noqa: F841 (the formula reads it)
    (res,) = [kmd(f"{name} ~ x | z", data, controls="I(w > cutoff)").fit() for name in ["y"]]
    assert_same_fit(res, kmd("y ~ x | z", data, controls="I(w > 1)").fit())


def test_a_residual_function_drops_missing_rows_and_no_others(data):
    def model(function, **options):
        return KMD.from_residuals(function, data.z, {"a": 0, "b": 0}, **options)

    y = data.y.where(data.index != 3)
    res = model(lambda p: y - p.a - p.b * data.x, missing="drop").fit()
    assert_same_fit(res, kmd("y ~ x | z", data.assign(y=y)).fit())
    with pytest.raises(DataError, match="missing='drop'"):
        model(lambda p: y - p.a - p.b * data.x)
    with pytest.raises(DataError, match="at the start values"):
        model(lambda p: data.y - p.b * (data.x + p.a) ** 0.5, missing="drop")


def test_plots_hold_a_lag_fixed(rich):
    res = kmd("y ~ x | z", rich, controls="x.shift(1) + v.fillna(0)").fit()
    grid, line = res.plot_fit("x").axes[0].lines[0].get_data()
    assert_allclose(np.diff(line) / np.diff(grid), res.params["x"])
