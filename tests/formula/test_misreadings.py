"""Input that could be read in two ways gives what the user meant, or says why it cannot."""

import pickle

import numpy as np
import pandas as pd
import pytest
from comparing import clustered
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from kmdstats import KMD, kernels, kmd
from kmdstats.errors import DataError, FormulaError, InferenceWarning, OptionError, UnsupportedError

RANKS = ["low", "mid", "high"]


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: KMD(d.y.values, d.x.values, d.z.values, weights=d.wt),
        lambda d: KMD(d.y.values, d.x.values, d.z.values).fit(**clustered(d.firm)),
        lambda d: kmd("y ~ x", {"y": d.y.values, "x": d.x.values}, weights=d.wt),
        lambda d: KMD.from_residuals(
            lambda p: d.y.values - p.a, d.z.values, {"a": 0}, weights=d.wt
        ),
    ],
)
def test_a_series_is_not_aligned_on_rows_that_have_no_index(data, fit):
    with pytest.raises(DataError, match=r"index of (weights|groups).*to_numpy"):
        fit(data.sort_values("z"))


def test_a_loaded_model_aligns_groups_like_the_original(data):
    shuffled = data.assign(y=data.y.where(data.index != 7)).sort_values("z")
    model = kmd("y ~ x | z", shuffled)
    loaded = pickle.loads(pickle.dumps(model))
    for groups in (shuffled.firm, data.firm, "firm"):
        assert_allclose(loaded.fit(**clustered(groups)).bse, model.fit(**clustered("firm")).bse)


@pytest.mark.parametrize("left", ["(y - y2)", "y - y2", "y**2", "y + 1", "y*y", "y/y"])
def test_arithmetic_on_the_left_is_not_dropped(data, left):
    with pytest.raises(FormulaError, match="wrap it"):
        kmd(f"{left} ~ x | z", data)


@pytest.mark.parametrize(
    ("term", "meaning"),
    [
        ("rank >= 'mid'", lambda d: d.wt >= 2),
        ("date >= '2020-6-1'", lambda d: d.index >= 152),
        ("income**3 / 1e19 * ((w > 0) & (d > 0))", lambda d: (d.wt**3 * 0.8) * (d.w > 0) * d.d),
        ("(small - wt > 2) & (d > 0)", lambda d: (d.year - d.wt > 2) & (d.d > 0)),
        ("gappy | d", lambda d: d.wt | d.d),
        ("~flag", lambda d: d.d == 0),
        ("w * other.z2", lambda d: d.w * d.z2),
    ],
)
def test_terms_mean_what_they_mean_in_pandas(data, term, meaning):
    other = data  # noqa: F841 (the formula reads it)
    full = data.assign(
        rank=pd.Categorical.from_codes(data.wt - 1, RANKS, ordered=True),
        date=pd.date_range("2020-01-01", periods=300),
        income=2_000_000 * data.wt,
        small=data.year.astype("uint8"),
        gappy=data.wt.where(data.index > 0),
        flag=data.d == 1,
        meant=pd.Series(meaning(data), dtype=float).mask((data.index == 0) & ("gappy" in term)),
    ).sort_values("z")
    full = full.astype({"wt": "uint8"})
    assert_allclose(kmd(f"y ~ I({term})", full).fit().params, kmd("y ~ meant", full).fit().params)


def test_ranks_hold_for_new_rows_and_after_saving(data):
    ranked = data.assign(rank=pd.Categorical.from_codes(data.wt - 1, RANKS, ordered=True))
    res = pickle.loads(pickle.dumps(kmd("y ~ I(rank >= 'mid')", ranked).fit()))
    assert_allclose(res.predict({"rank": ["high"]}), res.params.sum())
    with pytest.raises(DataError, match="did not see: 'top'"):
        res.predict({"rank": ["top"]})


def test_a_partly_labelled_stata_variable_is_not_made_into_dummies(data, tmp_path):
    data.to_stata(tmp_path / "a.dta", value_labels={"year": {0: "refused"}})
    read = pd.read_stata(tmp_path / "a.dta")
    with pytest.raises(DataError, match=r"'refused'.*convert_categoricals"):
        kmd("y ~ x | z", read, controls="year")


def test_a_median_is_seen_to_depend_on_other_rows_in_every_sample(make_data):
    for seed in range(60):
        sample = make_data(100, seed)
        with pytest.raises(UnsupportedError, match="depends on the other rows"):
            kmd("y ~ I(x > np.median(x))", sample).predict([0, 1], sample)


def test_a_call_that_names_a_parameter_is_ambiguous(data):
    res = kmd("y ~ wt + log(wt)", data).fit()
    with pytest.raises(FormulaError, match=r'Q\("log\(wt\)"\)'):
        res.delta_method("log(wt) / wt")
    ratio = res.delta_method('Q("log(wt)") / wt').effect
    assert_allclose(ratio, res.params["log(wt)"] / res.params["wt"])


def test_odd_names_in_restrictions(data):
    res = kmd("y ~ `my x` | z", data.rename(columns={"x": "my x"})).fit()
    found = [res.t_test("`my x` = 0"), res.delta_method('Q("my x")'), res.delta_method("`my x`")]
    assert_allclose([np.ravel(each.sd)[0] for each in found], res.bse.iloc[1])


def test_labelled_arguments_go_by_name(data):
    res = kmd("y ~ x + w | z + w", data).fit()
    slope = pd.Series({"w": 1, "x": 0, "Intercept": 0})
    for restriction in (slope, slope.to_frame().T, (slope.to_frame().T, [0])):
        found = res.t_test(restriction, cov_p=res.cov_params().iloc[::-1, ::-1])
        assert_allclose([*found.effect, *np.ravel(found.sd)], [res.params["w"], res.bse["w"]])
    assert_allclose(res.model.predict(res.params[::-1]), res.fittedvalues)


def test_errors_lost_to_rounding_are_withheld(data):
    def errors(origin, controls):
        res = kmd("y ~ x | z", data.assign(t=data.year % 20 + origin), controls=controls).fit()
        return res.get_prediction().se_mean

    assert_allclose(errors(2000, "t + I(t**2)"), errors(0, "t + I(t**2)"), rtol=1e-3)
    with pytest.warns(InferenceWarning, match="lost to rounding. Centre"):
        assert errors(2000, "t + I(t**2) + I(t**3)").isna().all()


@pytest.mark.filterwarnings("ignore:Two-way clustering gave")
def test_a_negative_two_way_variance_is_withheld(data):
    res = kmd("y ~ x | z", data, controls="C(year % 16)").fit(**clustered(["firm", "year"]))
    values, vectors = np.linalg.eigh(res.cov_params())
    assert values[0] < 0
    with pytest.warns(InferenceWarning, match="negative"):
        assert np.isnan(res.t_test(vectors[:, 0]).sd).all()
    with pytest.warns(InferenceWarning, match="not positive"):
        assert np.isnan(res.wald_test(np.eye(17)).pvalue)


def test_a_kernel_subclass_keeps_its_settings(data):
    class Cauchy(kernels.Kernel):
        def __init__(self, scale=1.0):
            self.scale = scale

        def evaluate(self, left, right):
            return 1 / (1 + cdist(left, right, "sqeuclidean") / self.scale**2)

    fits = (kmd("y ~ x | z", data, kernel=k).fit() for k in (Cauchy(0.5), Cauchy(0.5).evaluate))
    assert_allclose(*(res.params for res in fits))


def test_effects_are_not_compared_across_unconnected_groups(data):
    apart = data.assign(a=data.firm % 4, b=data.firm % 2 + 2 * (data.year % 2))
    res = kmd("y ~ x | z", apart, absorb="a + b").fit()
    assert_allclose(res.predict(apart), res.fittedvalues)
    with pytest.raises(DataError, match="cannot compare"):
        res.predict({"x": [0], "a": [0], "b": [1]})


@pytest.mark.parametrize(
    "formula",
    [
        "y - b*x = a + c*log(wt) | z + log(wt)",
        "y = a + b*x + c*log(wt) | z + log(wt)",
        "y = a + b*x + c*w**2 | z + I(w**2)",
    ],
)
def test_endogenous_columns_of_an_equation(data, formula):
    res = kmd(formula, data, start=dict.fromkeys("abc", 0)).fit()
    assert (res.endogenous, list(res.strength.index)) == (["x"], ["b"])


def test_a_fixed_intercept_is_subtracted_once(data):
    assert kmd("y ~ x | z", data, fixed={"Intercept": 1}).fit().df_model == 1


def test_efficient_respects_bounds(data):
    def fit(**options):
        return kmd("y = a + b*x | z", data, start={"a": 0, "b": first["x"]}, **options).fit()

    linear = kmd("y ~ x | z", data).fit()
    first, step = linear.params, abs(linear.efficient().params - linear.params)["x"]
    with pytest.raises(UnsupportedError, match="'b' outside its bounds"):
        fit(bounds={"b": (first["x"] - step / 2, first["x"] + step / 2)}).efficient()


def residuals(data, **options):
    return KMD.from_residuals(lambda p: data.y - p.b * data.x, data.z, {"b": 0}, **options).fit()


def plain(data, **options):
    return kmd("y ~ x | z", data, **options).fit()


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda d: residuals(d, fixed={"B": 1}), OptionError, "does not use. Did you mean 'b'"),
        (
            lambda d: residuals(d, jac=lambda p: [-1, -d.x]),
            OptionError,
            "jac must return a rectangular",
        ),
        (lambda d: KMD.from_residuals(lambda a, b: a, d.z, {"a": 0}), OptionError, "gets a Series"),
        (
            lambda d: KMD.from_residuals(lambda p: d.g, d.z, {"a": 0}),
            OptionError,
            "array of numbers",
        ),
        (lambda d: KMD("y ~ x", data=d), OptionError, r"KMD.from_formula\(formula, data\)"),
        (lambda d: kmd("y ~ g", d, bandwidth=2).fit(), OptionError, "bandwidth=2 cannot apply"),
        (lambda d: kmd("y ~ C(g, 'a')", d), FormulaError, "Treatment"),
        (lambda d: kmd("y ~ C(g, levels=3)", d), FormulaError, "list of the levels"),
        (
            lambda d: plain(d, equation_weights={"y": 1, "yy": 2}),
            OptionError,
            "one positive number for each",
        ),
        (lambda d: plain(d, kernel=lambda A: A), OptionError, r"called as k\(A, B\)"),
        (
            lambda d: plain(d, kernel=kernels.Gaussian(columns="zz")),
            OptionError,
            "'zz' is not a conditioning",
        ),
        (lambda d: plain(d, controls="w").plot_objective("w"), OptionError, "fixed or a control"),
        (lambda d: plain(d.assign(y=0.0)).efficient(), UnsupportedError, "fits every row exactly"),
        (lambda d: plain(d).cov_params(other=[0, 1]), OptionError, "together with r_matrix"),
        (lambda d: plain(d).cov_params(column=9), OptionError, "positions under 2"),
        (lambda d: plain(d).conf_int(alhpa=0.1), OptionError, "Did you mean 'alpha'"),
        (lambda d: plain(d).equation_table(-1), OptionError, "digits"),
        (lambda d: plain(d).wald_test_terms(extra_constraints=["x = 0"]), OptionError, "pairs"),
        (lambda d: plain(d).weak_iv_conf_set(n_boot=10**6), OptionError, "at most 100,000"),
    ],
)
def test_a_slip_is_neither_ignored_nor_left_to_numpy(data, action, error, message):
    with pytest.raises(error, match=message):
        action(data)


def test_a_function_called_q_is_not_taken_for_the_quoting_one(data):
    with pytest.raises(FormulaError, match="needs another name"):
        kmd("y ~ x | Q(z)", data)
