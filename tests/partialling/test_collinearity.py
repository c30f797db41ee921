"""Collinear controls are dropped, and a collinear regressor is refused."""

import pickle

import numpy as np
import pytest
from comparing import assert_same_fit
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import DataWarning, IdentificationError

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")


def fit(frame, controls, formula="y ~ x | z", **options):
    return kmd(formula, frame, controls=controls, **options).fit(cov_type="HC1")


@pytest.mark.parametrize(
    ("controls", "kept", "dropped", "options"),
    [
        ("w + I(2*w) + z2", "w + z2", "I(2 * w)", {}),
        ("I(0*w) + z2", "z2", "I(0 * w)", {}),
        ("w + d + I(1 - d)", "w + d", "I(1 - d)", {"weights": "wt"}),
        ("w + g", "w", "g", {"subset": "a"}),
        ("w + I(firm % 7)", "w", "I(firm % 7)", {"absorb": "firm"}),
        ("I(firm + year) + w", "w", "I(firm + year)", {"absorb": "firm + year"}),
        ("w + I(2*w)", "w", "I(2 * w)", {"formula": "y + y2 ~ x | z"}),
        ("w + I(2*w)", "w", "I(2 * w)", {"formula": "y = b*x | z", "start": {"b": 0}}),
    ],
)
def test_the_later_control_is_dropped_and_named(data, controls, kept, dropped, options):
    options = options | ({"subset": data.g == "a"} if "subset" in options else {})
    res, expected = fit(data, controls, **options), fit(data, kept, **options)
    assert_same_fit(res, expected)
    assert list(res.params.index) == list(expected.params.index)
    assert f"Collinear controls: dropped {dropped} " in " ".join(str(res.summary()).split())
    rows = data.loc[res.resid.index]
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(rows), expected.fittedvalues)


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_a_row_that_breaks_the_collinearity_is_not_predicted(data, absorb):
    frame = data.assign(v=2 * data.w + data.firm * bool(absorb))
    res, frame.loc[0, "v"] = fit(frame, "w + v", absorb=absorb), 99.0
    with pytest.warns(DataWarning, match="1 rows"):
        assert list(res.predict(frame).isna()) == [True] + [False] * 299


@pytest.mark.parametrize("stored", ["float32", float])
def test_single_precision_rounding_counts_as_collinear(data, stored):
    rng = np.random.default_rng(1)
    sums = rng.normal(size=50)[data.firm] + rng.normal(size=35)[data.year]
    rounded = {
        "v": sums,
        "e": np.exp(sums),
        "a": 100 + data.w,
        "b": 100 + data.z2,
        "c": data.w - data.z2,
    }
    frame = data.assign(**{k: np.float32(values).astype(stored) for k, values in rounded.items()})
    for controls, kept in [("w + v", "w"), ("w + log(e)", "w"), ("a + b + c", "a + b")]:
        with pytest.warns(DataWarning, match="single precision"):
            res = fit(frame, controls, absorb="firm + year")
        assert_same_fit(res, fit(frame, kept, absorb="firm + year"))
    with pytest.raises(IdentificationError, match="Not identified: 'v'"):
        fit(frame, "w", "y ~ x + v | z + v", absorb="firm + year")


@pytest.mark.parametrize("stored", ["float32", float, int])
def test_powers_of_a_year_are_not_collinear(data, stored):
    frame = data.assign(t=(2000 + data.year * 0.57).astype(stored))
    res = fit(frame, "t + I(t**2) + I(t**3)")
    centred = fit(frame.assign(t=frame.t - 2010), "t + I(t**2) + I(t**3)")
    assert res.params["x"] == pytest.approx(centred.params["x"], rel=1e-6)


def test_a_product_of_single_precision_columns_is_not_collinear(data):
    frame = data.assign(a=np.float32(40.7 + 0.015 * data.w), b=np.float32(-74 + 0.015 * data.z2))
    res, centred = fit(frame, "a*b"), fit(frame, "center(a)*center(b)")
    assert res.params["x"] == pytest.approx(centred.params["x"], rel=1e-6)


def test_a_collinear_regressor_stays_an_error(data):
    with pytest.raises(IdentificationError, match="'w'"):
        fit(data, "I(2*w) + I(3*w)", "y ~ x + w | z + w")
