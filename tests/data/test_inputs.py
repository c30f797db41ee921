"""What users really pass in: the clean result, or a message that names the cause."""

import contextlib
import io

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kmdstats import KMD, KMDError, kmd
from kmdstats.errors import DataError, DataWarning, FormulaError, IdentificationError, OptionError
from kmdstats.formula.split import split_formula
from kmdstats.formula.terms import parse_terms

FORMULA = "y ~ x + I(year**2) + g | z + year + d + g"
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)


def via(writer, reader, name):
    def read_back(data, folder):
        getattr(data, writer)(folder / name)
        return reader(folder / name)

    return read_back


SAME = {
    "nullable": lambda d, _: d.convert_dtypes(),
    "arrow": lambda d, _: d.convert_dtypes(dtype_backend="pyarrow"),
    "int8": lambda d, _: d.astype({"year": "int8"}),
    "objects": lambda d, _: d.astype(object),
    "dict": lambda d, _: {name: column.to_numpy() for name, column in d.items()},
    "polars": lambda d, _: pl.DataFrame(d.to_dict("list")),
    "stata": lambda d, folder: via("to_stata", pd.read_stata, "a.dta")(
        d.astype({"g": "category"}), folder
    ),
    "excel": via("to_excel", pd.read_excel, "a.xlsx"),
    "empty level": lambda d, _: d.assign(g=pd.Categorical(d.g, ["0", "a", "b", "c"])),
    "boolean": lambda d, _: d.astype({"d": "boolean"}),
    "yes/no": lambda d, _: d.assign(d=d.d.map({0: "no", 1: "yes"})),
    "1/2": lambda d, _: d.assign(d=d.d + 1),
    "unused gaps": lambda d, _: d.assign(other=np.nan),
    "incomplete row": lambda d, _: pd.concat(
        [d, d[:1].assign(z=np.nan, g="gone")]
    ).convert_dtypes(),
    "text index": lambda d, _: d.set_axis(d.g.to_numpy()),
    "date index": lambda d, _: d.set_axis(pd.date_range("2000", periods=len(d))),
    "multi-index": lambda d, _: d.set_index(["firm", "year"]),
    "shifted": lambda d, _: d.assign(z=d.z + 1e9),
}


@pytest.mark.parametrize("case", SAME)
def test_same_as_clean_data(data, case, tmp_path):
    clean, res = kmd(FORMULA, data).fit(), kmd(FORMULA, SAME[case](data, tmp_path)).fit()
    assert_allclose([res.params, res.bse], [clean.params, clean.bse], rtol=1e-5)


@pytest.mark.parametrize("column", ["y", "x", "z", "w", "wt"])
def test_one_mask_before_transforms(data, column):
    def fit(frame, weights):
        model = kmd("y ~ center(x) | z", frame, controls="standardize(w)", weights=weights)
        return model.fit(
            cov_type="cluster", cov_kwds={"groups": frame.firm.to_numpy() + (2**63 - 99)}
        )

    gappy = data.assign(**{column: data[column].where(data.index > 9)})
    before, res, clean = gappy.copy(), fit(gappy, gappy.wt.to_numpy()), fit(data[10:], "wt")
    assert_allclose([res.params, res.bse], [clean.params, clean.bse])
    assert "10 missing" in str(res.summary()) and res.resid.index.equals(data.index[10:])
    assert gappy.equals(before)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
def test_odd_names_and_outcomes(data):
    odd = data.rename(columns={"x": "a b|é.c", "z": "exp"}).assign(
        y=data.d.map({0: "no", 1: "yes"})
    )
    res = kmd('y ~ `a b|é.c`\n + I(wt | year) | Q("exp") + wt + year', odd).fit()
    plain = kmd("d ~ x + k | z + wt + year", data.assign(k=data.wt | data.year)).fit()
    assert_allclose(res.params, plain.params)


def test_design_equals_patsys(data):
    right = "C(g, Sum) * x + g:C(d) + bs(z, df=4) + standardize(w)"
    model, expected = kmd(f"y ~ {right}", data), patsy.dmatrix(right, data)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected, atol=1e-12)


@seeded
@given(
    power=st.integers(-8, 8),
    seed=st.integers(0, 99),
    dtype=st.sampled_from(["float32", "Float64", object]),
)
def test_units_order_and_dtypes(make_data, power, seed, dtype):
    data = make_data().astype({"z": "float32"}).astype({"z": float})
    changed = (
        data.assign(w=data.w * 10.0**power).astype({"z": dtype}).sample(frac=1, random_state=seed)
    )
    first, second = (kmd("y ~ x + w | z + w", frame).fit() for frame in (data, changed))
    assert_allclose(second.params * [1, 1, 10.0**power], first.params, rtol=1e-8)
    assert second.wald_test("x = 1, w = 0").statistic == pytest.approx(
        first.wald_test("x = 1, w = 0").statistic
    )


@settings(seeded, max_examples=500)
@given(st.text("yxz1 ~~||=+-*:()[]`'\"\\\n,.é", max_size=16))
def test_splitter_gives_a_result_or_our_error(text):
    with contextlib.suppress(KMDError):
        sides = split_formula("y ~" + text)
        assert sides.left and sides.right and isinstance(parse_terms(sides.right), tuple)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x | zz", {}, DataError, "no column 'zz'. Did you mean 'z"),
        ("y ~ x", {"kernal": "laplace"}, OptionError, "Did you mean 'kernel'"),
        ("y ~ commas", {}, DataError, "read as text.*'1,0"),
        ("y ~ log(dots)", {}, DataError, "read as text.*'n/a'"),
        ("g ~ x", {}, DataError, "3 levels"),
        ("y ~ log(d)", {}, DataError, r"'log\(d\)' is not finite in \d+ rows"),
        ("y ~ x | infinite", {}, DataError, "'infinite' is not finite in 300"),
        ("y ~ x + w + I(x - w)", {}, IdentificationError, "collinear: 'x', 'w', 'I"),
        ("y ~ x | z", {"controls": "I(2*x)"}, IdentificationError, "Not identified: 'x'"),
        ("y ~ blank", {}, DataError, "No usable rows.*'blank'"),
        ("y ~ x + w", {"subset": [0, 1]}, DataError, "too few"),
        ("y ~ x + w | d", {}, IdentificationError, "fewer distinct values"),
        ("y ~ x | z + y", {}, FormulaError, "outcome 'y' is among"),
        ("y ~ x", {"weights": "w"}, DataError, "negative"),
        ("y ~ [x ~ z] + [w ~ z2]", {}, FormulaError, "One pair of brackets"),
        ("y ~ I(year^2)", {}, FormulaError, "not a power"),
        ("y ~ exp(a*x)", {"start": {"a": 0}}, FormulaError, r"y = exp.*y ~ 1 \+"),
        ("y = log(a)*x", {"start": {"a": 0}}, DataError, "at the start values"),
        ("y = w*x", {"start": {"w": 0}}, OptionError, "both in start and a column"),
        (
            "y = a*x",
            {"start": {"a": 0, "b": 0}},
            OptionError,
            "'b', which the formula does not use",
        ),
        ("y = a*b*x", {"start": {"a": 1, "b": 1}}, IdentificationError, "Not identified: 'a', 'b'"),
        ("y ~ x | (z", {}, FormulaError, "lacks a closing"),
        ("y ~ x", {"rank": 5}, OptionError, "go together"),
    ],
)
def test_clear_errors(data, formula, options, error, message):
    data = data.assign(
        commas=[f"1,{j:03}" for j in range(300)],
        dots=["n/a", *map(str, range(299))],
        blank=np.nan,
        infinite=np.inf,
    )
    with pytest.raises(error, match=message):
        kmd(formula, data, **options).fit()


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda r, d: r.conf_int(95), OptionError, "alpha=0.05"),
        (lambda r, d: r.predict(d.assign(g="new")), DataError, "did not see: 'new'"),
        (lambda r, d: r.spec_test(n_boot=10**10), OptionError, "GB"),
        (lambda r, d: r.spec_test(nboot=9), OptionError, "Did you mean 'n_boot'"),
        (lambda r, d: r.t_test("xx = 0"), FormulaError, "Did you mean 'x'"),
        (
            lambda r, d: r.model.fit(cov_type="cluster", cov_kwds={"groups": np.ones(300)}),
            DataError,
            "one cluster",
        ),
        (lambda r, d: r.model.fit(cov_kwds={"groups": "firm"}), OptionError, "cov_type='cluster'"),
        (lambda r, d: KMD("y ~ x", d), FormulaError, "from_formula"),
        (lambda r, d: KMD(d.y, d.x[::-1]), DataError, "different indexes"),
        (lambda r, d: KMD(d.y.where(d.d == 1), d.x), DataError, "missing='drop'"),
        (
            lambda r, d: kmd("y ~ C(y2)", {"y": np.ones(100_000), "y2": np.arange(100_000)}),
            DataError,
            "GB.*absorb=",
        ),
    ],
)
def test_clear_errors_after_the_fit(data, action, error, message):
    with pytest.raises(error, match=message):
        action(kmd(FORMULA, data).fit(), data)


def test_constant_conditioning_column_is_ignored(data):
    with pytest.warns(DataWarning, match="'k' is constant"):
        res = kmd("y ~ x | z + k", data.assign(k=3)).fit()
    assert_allclose(res.params, kmd("y ~ x | z", data).fit().params)


@pytest.mark.parametrize(
    ("title", "written", "read", "message"),
    [
        ("", {"sep": ";"}, {}, "wrong separator"),
        ("", {"sep": ";", "decimal": ","}, {"sep": ";"}, "decimal="),
        ("Wages,,\n,,\n", {}, {}, "title rows"),
    ],
)
def test_misread_files_name_the_cause(data, title, written, read, message):
    text = title + data[["y", "x", "z"]].to_csv(index=False, **written)
    with pytest.raises(DataError, match=message):
        kmd("y ~ x | z", pd.read_csv(io.StringIO(text), **read))


def test_shifted_regressor_and_exact_fit(data):
    shifted = kmd("y ~ w", data.assign(w=data.w + 1e9)).fit()
    assert shifted.bse["w"] == pytest.approx(kmd("y ~ w", data).fit().bse["w"], rel=1e-6)
    assert "rounding noise" in str(kmd("y ~ x", data.assign(y=1.0)).fit().summary())


def test_sampled_bandwidth_ignores_row_order(make_data):
    data = make_data(21_000)
    first, second = (kmd("y ~ x | z + z2", frame).fit() for frame in (data, data[::-1]))
    assert first.bandwidth == pytest.approx(second.bandwidth, rel=1e-12)
    assert first.bandwidth == pytest.approx(2 * np.log(2) ** 0.5, rel=0.01)
