"""A variable in two roles, a term that vanishes, and a formula that is too large."""

import re
import time

import numpy as np
import pandas as pd
import pytest
from comparing import assert_same_fit

from kmdstats import kmd
from kmdstats.errors import DataError, DataWarning, FormulaError
from kmdstats.formula import design

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | z", {"controls": "d + x:d"}, "control 'x:d'.*endogenous regressor 'x'"),
        ("y ~ x | z", {"controls": "I(x**2)"}, "endogenous regressor 'x'"),
        ("y ~ x:d | z", {"controls": "d + I(x > 0)"}, "endogenous regressor 'x:d'"),
        ("y ~ d + x:d | x | z", {}, "conditioning variable 'x:d'"),
        ("y ~ x | z", {"absorb": "g[I(x**2)]"}, "absorbed effect"),
        ("ye = exp(b*x) | z", {"start": {"b": 0}, "controls": "x:d"}, "regressor 'x'"),
        ("y ~ x | z", {"controls": "x.diff()"}, "endogenous regressor 'x'"),
        ("y ~ x | z", {"controls": "I(x * w.shift(1))"}, "endogenous regressor 'x'"),
        ("y ~ x | z + y.diff()", {}, "made from the outcome 'y'"),
        ("y ~ 1 | x | x + z", {}, "among the instruments"),
        ("y ~ x | z", {"controls": "I(y > 3)"}, "made from the outcome 'y'"),
        ("y ~ x | z + y:d", {}, "made from the outcome 'y'"),
        ("y ~ x | z", {"controls": "w + w**2"}, r"I\(w\*\*2\)"),
        ("y ~ x + x*x | z", {}, r"I\(x\*\*2\)"),
        ("y ~ x | z + z**3", {}, r"I\(z\*\*3\)"),
        ("y ~ x - w | z", {}, "'- w' has no effect"),
        ("y ~ x + I(w > 9) | z", {}, "one value in all the rows"),
        ("y ~ x | z", {"controls": "C(wt, Treatment(-1))"}, "no row used has the level -1.* 3"),
        ("y ~ x | z", {"controls": "C(wt, levels=[0, 1, 2, 3])"}, "first level 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:Correlated instruments", "ignore:Form of the controls")
def test_a_defensible_reading_is_kept_with_a_warning(data, formula, options, message):
    with pytest.warns(DataWarning, match=message) as caught:
        res = kmd(formula, data, **options).fit()
    assert str(caught[0].message) in re.sub(r"(?<=\w-)\n", "", str(res.summary())).replace(
        "\n", " "
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + x:w | z", {"controls": "w + I(w**2)"}),
        ("I(y - w) ~ I(x / wt) | z", {"controls": "w + log(wt)"}),
        ("y ~ x | z + x.shift(1)", {"controls": "y.shift(1)"}),
        ("y.diff() ~ x.diff() | z.diff() + y.shift(2)", {}),
        ("y ~ x | z", {"controls": "(w + d + g)**2 - w:d"}),
        ("y ~ x | z", {"controls": "C(g, Treatment(1)) + C(wt, Treatment(2))"}),
    ],
)
def test_sound_models_get_no_warning(data, formula, options):
    assert "[1]" not in str(kmd(formula, data, **options).fit().summary()).replace("[1] Weak", "")


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ d + x | x | z", {}, FormulaError, "both the exogenous and the endogenous"),
        ("y ~ x | z", {"controls": "y + w"}, FormulaError, "among the controls"),
        ("log(ye + 1) ~ x + np.log(ye + 1) | z", {}, FormulaError, "among the regressors"),
        ("y ~ x + y | z", {}, FormulaError, "among the regressors"),
        ("y ~ x | z", {"controls": "copy"}, DataError, "nothing to explain"),
        ("firm ~ x | z", {"absorb": "firm"}, DataError, "nothing to explain"),
        ("y ~ x + C(g, w) | z + g", {}, FormulaError, "takes one column"),
        ("y ~ huge | z", {}, DataError, "code for missing values"),
        ("y ~ x | z", {"controls": "(w, d)"}, FormulaError, "Cannot read|tuple"),
    ],
)
def test_a_model_that_is_wrong_on_every_reading_is_refused(data, formula, options, error, message):
    frame = data.assign(copy=2 * data.y, huge=data.x.where(data.index > 2, 2.0**1023))
    with pytest.raises(error, match=message):
        kmd(formula, frame, **options).fit()


def test_an_explosive_formula_is_refused_before_it_is_expanded(data):
    begun, names = time.process_time(), " + ".join(f"c{j}" for j in range(40))
    for text in (f"({names})**9", names.replace("+", "*")):
        with pytest.raises(FormulaError, match="the limit is 5,000"):
            kmd("y ~ x | z", data, controls=text)
    assert time.process_time() - begun < 20  # expanding would take days


def test_memory_is_judged_for_all_terms_together(data, monkeypatch):
    monkeypatch.setattr(design, "affordable_entries", lambda: 300 * 60)
    assert len(kmd("y ~ x | z", data, controls="C(firm)").exog_names) == 51
    with pytest.raises(DataError, match=r"GB.*absorb="):
        kmd("y ~ x | z", data, controls="C(firm) + C(year)")


def test_long_formulas(make_data):
    data = make_data(1_500)
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(1_500, 600))).add_prefix("c")
    matrix = wide.to_numpy()  # noqa: F841 (the formula reads it)
    res = kmd("y ~ x | z", data.join(wide), controls=list(wide)).fit(cov_type="HC1")
    assert_same_fit(res, kmd("y ~ x | z", data, controls="matrix").fit(cov_type="HC1"))
    long, short = (
        kmd(f"y = 1 + b*x{tail} | z", data[:300], start={"b": 0}).fit()
        for tail in (" + w/800" * 400, " + w/2")
    )
    assert_same_fit(long, short)
