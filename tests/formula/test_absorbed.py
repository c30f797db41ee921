"""Spellings of ``absorb=``, varying slopes, and prediction with absorbed effects."""

import pickle

import numpy as np
import pytest
from comparing import assert_same_fit, clustered
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import DataWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")


@pytest.fixture
def panel(data):
    return data.assign(t=2000 + data.index // 50, state=data.firm % 5)


def fit(frame, **options):
    return kmd("y ~ x | z", frame, **options).fit(cov_type="HC1")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("firm, t", "firm + t"),
        ("~firm + t", "firm + t"),
        ("(firm, t)", "firm + t"),
        ("state^t + firm", "firm + state:t"),
        ("(state + g)^t", "state:t + g:t"),
        (["firm", "state^t"], "firm + state:t"),
        ("t.isin([2000, 2001]), firm", "I(t < 2002) + firm"),
    ],
)
def test_spellings_that_work(panel, theirs, ours):
    assert_same_fit(fit(panel, absorb=theirs), fit(panel, absorb=ours))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("state#t", "state:t"),
        ("i.state#i.t firm", "state:t + firm"),
        ("(1|firm) + (1 | t)", "firm + t"),
        ("(1 + t | firm)", "firm[t]"),
        ("firm t", "firm + t"),
        ("firm##c.t", "firm[t]"),
        ("c.t#firm", "firm[[t]]"),
        ("state & t", "state:t"),
        ("firm | t", "firm + t"),
        ("fe(firm) + fe(state)&fe(t)", "firm + state:t"),
        ("c(firm, t)", "firm + t"),
        ("['firm', 't']", "firm + t"),
    ],
)
def test_spellings_that_get_ours_offered(panel, theirs, ours):
    with pytest.raises(FormulaError) as caught:
        fit(panel, absorb=theirs)
    assert f"Did you mean {ours!r}" in str(caught.value)


@pytest.mark.parametrize(
    "text", ["C(firm, t)", "firm[t + w]", "firm[g]", "firm[0]", "firm[t][w]", "[firm, t]"]
)
def test_python_that_is_no_effect_is_refused(panel, text):
    with pytest.raises(FormulaError):
        fit(panel, absorb=text)


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [
        ("firm[t]", "C(firm) + C(firm):t"),
        ("firm[t] + t", "C(firm) + C(t) + C(firm):t"),
        ("state[t, z2] + firm", "C(firm) + C(state):t + C(state):z2"),
        ("state[[z2]]", "C(state):z2"),
        ("state^g[d]", "C(state):g + C(state):g:d"),
        ("firm[state]", "C(firm)"),
    ],
)
def test_varying_slopes_equal_their_dummies(panel, absorb, dummies, weights):
    res = fit(panel, absorb=absorb, controls="w", weights=weights)
    full = fit(panel, controls=f"w + {dummies}", weights=weights)
    assert res.df_resid == full.df_resid
    assert_allclose(res.params, full.params[res.params.index], rtol=1e-7)
    assert_allclose(res.bse, full.bse[res.params.index], rtol=1e-6)
    assert res.spec_test(n_boot=99).statistic == pytest.approx(
        full.spec_test(n_boot=99).statistic, rel=1e-5
    )
    moved = panel.assign(z2=panel.z2 + 1, x=0.0)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(moved), full.predict(moved), atol=1e-6)


@pytest.mark.parametrize("index_name", [None, "row"])
def test_brackets_are_slopes_unless_they_slice_or_look_up(panel, index_name):
    frame, states = panel.assign(code=panel.g + "x").rename_axis(index_name), np.arange(50) % 5  # noqa: F841
    for written, meant in [
        ("firm.astype(str)[t]", "firm[t]"),
        ("code.str[:1]", "g"),
        ("states[firm]", "state"),
    ]:
        found, expected = (
            kmd("y ~ x | z", frame, absorb=written),
            kmd("y ~ x | z", frame, absorb=meant),
        )
        assert_same_fit(found.fit(cov_type="HC1"), expected.fit(cov_type="HC1"))


def test_slopes_nested_in_clusters_cost_no_degrees_of_freedom(panel):
    model = kmd("y ~ x | z", panel, absorb="firm[t]")
    plain = model.fit(cov_type="cluster", cov_kwds={"groups": "firm", "use_correction": False})
    ratio = model.fit(**clustered("firm")).bse["x"] / plain.bse["x"]
    assert ratio**2 == pytest.approx(50 / 49 * 299 / 298)


def test_cells_too_many_for_64_bits(make_data):
    data = make_data(14_000)
    data = data.assign(**{f"h{j}": data.index // 2 for j in range(5)})
    res = fit(data, absorb="h0:h1:h2:h3:h4")
    assert_same_fit(res, fit(data, absorb="h0"))
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data[:9]), res.fittedvalues[:9])


@pytest.mark.parametrize("options", [{"absorb": "firm"}, {"absorb": "firm:I(t > 0)"}])
def test_rows_that_the_fit_dropped_are_predicted_as_missing(panel, options):
    panel.loc[0, "firm"] = 999
    res = fit(panel, **options)
    with pytest.warns(DataWarning, match="1 rows.*singletons"):
        predicted = res.predict(panel)
    assert np.isnan(predicted[0])
    assert_allclose(predicted[1:], res.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | z", {"absorb": "firm"}),
        ("y ~ 1 | firm | x ~ z", {}),
        ("y ~ i(firm, ref=3) + poly(w, 2) | x ~ z", {}),
    ],
)
def test_functions_that_the_formula_does_not_name_play_no_part(data, formula, options):
    def beside(C, I, center, Treatment):  # noqa: E741
        return kmd(formula, data, **options).fit(cov_type="HC1").params

    expected = kmd(formula, data, **options).fit(cov_type="HC1").params
    assert beside(*[lambda values: values > 3] * 4).equals(expected)


def test_a_function_called_c_serves_where_it_is_written_and_not_for_effects(data):
    expected = (
        kmd("y ~ x | z", data, controls="I(w**2)", absorb="firm").fit(cov_type="HC1").params["x"]
    )

    def beside(C):
        return (
            kmd("y ~ x | z", data, controls="I(C(w))", absorb="firm")
            .fit(cov_type="HC1")
            .params["x"]
        )

    assert beside(lambda values: values**2) == pytest.approx(expected)


def test_a_function_is_the_callers_after_a_line_break_and_not_beside_a_column_of_its_name(data):
    def beside(center, I):  # noqa: E741
        broken = kmd("y ~ x | z", data, controls=["z2 +\ncenter(w)"])
        return broken.fit().params["x"], kmd(
            "y ~ I + poly(w, 2) | x ~ z", data.assign(I=data.z2)
        ).fit().params["x"]

    controls = ("z2 + I(w**2)", "z2 + w + I(w**2)")
    expected = [kmd("y ~ x | z", data, controls=each).fit().params["x"] for each in controls]
    assert beside(np.square, np.abs) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("y ~ C(w) + i(year) | x ~ z", None),
        ("y ~ C(z2) + i(z) | x ~ w", None),
        ("y ~ x | z", "C(firm)"),
        ("y ~ x | z + C(firm)", "firm"),
    ],
)
def test_a_function_called_c_that_is_needed_in_both_senses_is_refused(data, formula, absorb):
    def beside(C):
        kmd(formula, data, absorb=absorb)

    with pytest.raises(FormulaError, match="Rename yours"):
        beside(np.square)
