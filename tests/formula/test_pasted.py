"""Terms pasted from fixest, R and formulaic give the model that they give there."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from comparing import assert_same_fit
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import DataWarning, FormulaError

pytestmark = [
    pytest.mark.filterwarnings("ignore::kmdstats.errors.InferenceWarning"),
    pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning"),
]
CLOCK = {"time": "t", "unit": "firm"}
DIALECTS = {
    "fixest": lambda terms: (f"y ~ {terms} | x ~ z", {}),
    "linearmodels": lambda terms: (f"y ~ 1 + {terms} + [x ~ z]", {}),
    "three parts": lambda terms: (f"y ~ {terms} | x | z", {}),
    "controls": lambda terms: ("y ~ x | z", {"controls": terms}),
}


@pytest.fixture
def panel(data):
    return data.assign(t=data.index // 50, treated=data.firm < 25, p=np.exp(data.z2))


def two_stage(formula, frame, **options):
    return kmd(formula, frame, **options).fit(estimator="2sls")


def slopes(variable, levels, column="t"):
    return " + ".join(f"I({variable} * ({column} == {level!r}))" for level in levels)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("i(g)", "C(g)"),
        ("i(g, ref='b')", "C(g, Treatment('b'))"),
        ("i(t, ref=c(0, 3:4))", slopes(1, [1, 2, 5])),
        ("i(g, w)", slopes("w", "abc", "g")),
        ("i(t, w + z2, ref=2)", slopes("(w + z2)", [0, 1, 3, 4, 5])),
        ("i(t, treated, ref=2)", slopes("treated", [0, 1, 3, 4, 5])),
        ("i(t, ref=2):w", slopes("w", [0, 1, 3, 4, 5])),
        ("i(t, w, 2) + i(g, w)", slopes("w", [0, 1, 3, 4, 5]) + " + " + slopes("w", "abc", "g")),
        ("l(w) + f(w, 2) + d(z2)", "lag(w) + lead(w, 2) + diff(z2)"),
        ("l(w, -1:2)", "lead(w) + w + lag(w) + lag(w, 2)"),
        ("l(d(w), c(1, 3)):z2", "lag(diff(w)):z2 + lag(diff(w), 3):z2"),
        ("lag(w, 1:2) + log(l(p))", "lag(w) + lag(w, 2) + lag(z2)"),
        ("poly(log(p), 3)", "z2 + I(z2**2) + I(z2**3)"),
        ("poly(w - z2, degree=2)", "I(w - z2) + I((w - z2)**2)"),
        ("C(g, contr.treatment(base='b'))", "C(g, Treatment('b'))"),
        ("C(g, contr.sum)", "C(g, Sum)"),
    ],
)
def test_a_pasted_term_is_its_longhand(panel, dialect, theirs, ours):
    def fit(terms):
        formula, options = DIALECTS[dialect](terms)
        return two_stage(formula, panel, **options, **CLOCK)

    found, expected = fit(theirs), fit(ours)
    assert_same_fit(found, expected)
    assert_allclose(pickle.loads(pickle.dumps(found)).predict(panel), expected.predict(panel))


def test_event_study_terms_are_named_by_level(panel):
    res = two_stage("y ~ treated + i(t, treated, ref=2) | x ~ z", panel)
    longhand = two_stage(f"y ~ treated + {slopes('treated', [0, 1, 3, 4, 5])} | x ~ z", panel)
    name = "C(t, ref=2)[3]:treated"
    assert res.params[name] == pytest.approx(longhand.params["I(treated * (t == 3))"])
    assert_allclose(res.t_test(f"{name} = 0").effect, res.params[name])


def test_two_factors_are_named_by_both_levels(panel):
    res = kmd("y ~ i(t, g, ref=2)", panel).fit(estimator="ols")
    means = panel.groupby(["t", "g"]).y.mean()
    assert res.params["C(t, ref=2)[4]:g[b]"] == pytest.approx(
        means[4, "b"] - panel.y[100:150].mean()
    )


def test_a_reference_level_is_no_instrument_and_no_regressor(panel):
    longhand = slopes("z", [0, 1, 3, 4, 5])
    found = two_stage("y ~ w | firm | x ~ i(t, z, ref=2)", panel)
    assert_same_fit(found, two_stage(f"y ~ w | firm | x ~ {longhand}", panel))
    found = two_stage("y ~ 0 + i(g, ref='b') | x ~ z", panel)
    assert_same_fit(found, two_stage(f"y ~ 0 + {slopes(1, 'ac', 'g')} | x ~ z", panel))


def test_a_reference_level_among_the_controls_of_a_model_without_intercept(panel):
    found = two_stage("y ~ x - 1 | z", panel, controls="i(g, ref='b')")
    assert_same_fit(found, two_stage("y ~ 0 + x | z", panel, controls=slopes(1, "ac", "g")))


@pytest.mark.parametrize(
    "formula", ["y ~ -1 + w | x | z", "y ~ x + w + -1 | z + w", "y ~ -1 + w + [x ~ z]"]
)
def test_minus_one_removes_the_intercept_wherever_it_stands(panel, formula):
    expected = IV2SLS.from_formula("y ~ 0 + w + [x ~ z]", panel).fit().params
    assert two_stage(formula, panel).params.to_dict() == pytest.approx(expected.to_dict())


def test_indicators_on_dask(panel):
    formula = "y ~ i(t, treated, ref=2) | x ~ z"
    assert_same_fit(kmd(formula, dd.from_pandas(panel, 3)).fit(), kmd(formula, panel).fit(), 1e-3)


def test_shifts_on_every_side(panel):
    found = two_stage("d(y) ~ 1 | l(x, 0:1) + d(w) ~ l(z, 0:1) + d(z2)", panel, **CLOCK)
    longhand = "diff(y) ~ x + lag(x) + diff(w) | z + lag(z) + diff(z2)"
    assert_same_fit(found, two_stage(longhand, panel, **CLOCK))


def test_the_users_function_comes_first_but_a_frame_is_no_function(panel):
    d = panel

    def f(values):
        return values**2

    found = kmd("y ~ f(w) + d(d)", d, **CLOCK).fit()
    assert_same_fit(found, kmd("y ~ I(w**2) + diff(d)", d, **CLOCK).fit())


@pytest.mark.parametrize("terms", ["1 + poly(w, 3)", "1 + poly(w, 2):z2", "0 + C(g) + poly(w, 2)"])
def test_polynomials_span_what_formulaics_do(panel, terms):
    formula = f"y ~ {terms} + [x ~ z]"
    expected = IV2SLS.from_formula(formula, panel).fit().params.x
    assert two_stage(formula, panel).params.x == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "kept", "message"),
    [
        ("y ~ w + [x ~ z]", "y ~ 1 + w + [x ~ z]", "none in linearmodels"),
        ("y ~ [x ~ z]", "y ~ 1 + [x ~ z]", "none in linearmodels"),
        ("y ~ 0 + poly(w, 2) + [x ~ z]", "y ~ 0 + poly(w, 2, raw=True) + [x ~ z]", "centre them"),
    ],
)
def test_another_packages_constant_is_flagged(panel, formula, kept, message):
    with pytest.warns(DataWarning, match=message):
        res = two_stage(formula, panel)
    assert_same_fit(res, two_stage(kept, panel))


@pytest.mark.parametrize("term", ["poly(year, 5)", "poly(year, 5):w"])
def test_powers_that_rounding_would_blur_warn(panel, term):
    panel["year"] = 2000 + panel.t
    with pytest.warns(DataWarning, match=r"poly\(center\(year\), 5\)"):
        kmd("y ~ x | z", panel, controls=term)
    found = two_stage("y ~ x | z", panel, controls="poly(center(year), 5)")
    assert found.params.x == pytest.approx(two_stage("y ~ C(t) | x ~ z", panel).params.x)


@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize("effects", ["firm + t", "g"])
def test_least_squares_says_that_it_ignores_pasted_effects(panel, effects, family):
    with pytest.warns(DataWarning, match="pass absorb="):
        res = kmd(f"p ~ x | {effects}", panel, family=family).fit(estimator="ols")
    assert_same_fit(res, kmd("p ~ x", panel, family=family).fit(estimator="ols"))
    for instruments in ("z", "d", "z + t"):
        kmd(f"p ~ x | {instruments}", panel, family=family).fit(estimator="ols")


@pytest.mark.parametrize("name", ["firm.size", "firm.size.1", "inf", "nan", "Infinity"])
def test_an_odd_name_is_that_column(panel, name):
    template = "y ~ {0} + I({0}**2) + l({0}) + {0}.abs() | firm | x ~ z"
    found = two_stage(template.format(name), panel.rename(columns={"w": name}), **CLOCK)
    assert_same_fit(found, two_stage(template.format("w"), panel, **CLOCK))


def test_a_dotted_name_as_outcome_and_as_effect(panel):
    renamed = panel.rename(columns={"y": "w.size", "firm": "g.name"})
    found = two_stage("w.size ~ w | g.name | x ~ z", renamed)
    assert_same_fit(found, two_stage("y ~ w | firm | x ~ z", panel))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ sw(w, z2) | x ~ z", r"for part in \['w', 'z2'\]"),
        ("y ~ csw0(w, z2)", r"for part in \['1', 'w', 'w \+ z2'\]"),
        ("y ~ w | sw(firm, t) | x ~ z", "several models"),
        ("c(y, y2) ~ w | x ~ z", r"\{part\} ~"),
        ("y ~ l(w, 1:100000)", "limit is 5,000"),
        ("y ~ l(w, 1:4000)", "4,000 terms for 300 rows"),
        ("y ~ poly(w, 10**6)", "degree from 1 to 25"),
        ("y ~ poly(w, z2, degree=2)", "one variable"),
        ("y ~ log(l(p, 1:2))", "several terms"),
        ("y ~ l(w, 1, fill=0)", "'fill' is not supported"),
        ("y ~ i(t, w, keep=1:2)", "'keep' is not supported"),
        ("y ~ i(t, w, ref=9)", "no row used has the reference level '9'"),
        ("y ~ i(t, w, ref=TRUE)", "reference level 'True'"),
        ("y ~ i(t, ref=TRUE)", "reference level 'True'"),
        ("y ~ C(g, contr.helmert)", "Helmert"),
    ],
)
def test_what_cannot_be_one_model_is_refused(panel, formula, message):
    with pytest.raises(FormulaError, match=message):
        kmd(formula, panel, **CLOCK)


@pytest.mark.parametrize("slope", ["firm[year]", "firm[[w]]", "firm[w, year]"])
def test_a_varying_slope_right_of_the_bar_is_refused(data, slope):
    with pytest.raises(FormulaError, match="pass absorb='firm"):
        kmd(f"y ~ x | {slope}", data)
