"""One rule for labels, in every role."""

import io

import numpy as np
import pandas as pd
import pytest
from comparing import assert_same_fit, clustered

from kmdstats import kmd
from kmdstats.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
ROLES = {
    "control": lambda d: kmd("y ~ x | z", d, controls="C(id)").fit(cov_type="HC1"),
    "conditioning": lambda d: kmd("y ~ x | z + C(id)", d).fit(),
    "effect": lambda d: kmd("y ~ x | z", d, absorb="id").fit(cov_type="HC1"),
    "cluster": lambda d: kmd("y ~ x | z", d).fit(**clustered("id")),
}
roles = pytest.mark.parametrize("fit", ROLES.values(), ids=list(ROLES))


def named(data, first, second):
    """Firms as text, with firm 0 spelled ``first`` in its early rows and ``second`` later."""
    labels = ("f" + data.firm.astype(str)).to_numpy(object)
    labels[[0, 50, 100]], labels[[150, 200, 250]] = first, second
    return data.assign(id=labels)


@roles
@pytest.mark.parametrize("pair", [("caf\u00e9", "cafe\u0301"), (1, "1"), (1.0, "1")])
def test_spellings_of_one_label_are_one_level(data, fit, pair):
    assert_same_fit(fit(named(data, *pair)), fit(named(data, "a", "a")))


@roles
@pytest.mark.parametrize("category", [False, True])
@pytest.mark.parametrize(
    "pair",
    [
        ("a", "a "),
        ("A", "a"),
        ("a b", "a\u00a0b"),
        ("\ufeffa", "a"),
        ("7", "7.0"),
        ("", "a"),
        (".", "a"),
    ],
)
def test_doubtful_labels_are_kept_apart_with_a_warning(data, fit, pair, category):
    frame = named(data, *pair)
    with pytest.warns(DataWarning, match="'id' has"):
        res = fit(frame.astype({"id": "category"}) if category else frame)
    assert res.params["x"] == pytest.approx(fit(named(data, "a", "b")).params["x"])
    assert "'id' has" in str(res.summary())


@pytest.mark.parametrize("role", ROLES)
def test_statas_missing_values_are_missing(data, role):
    file, gappy = io.BytesIO(), data.assign(id=data.firm.where(data.firm > 3))
    gappy.to_stata(file, write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    if role == "cluster":
        with pytest.raises(DataError, match="'id' is missing in 24"):
            ROLES[role](read)
    else:
        assert_same_fit(ROLES[role](read), ROLES[role](gappy.dropna()))


@roles
def test_identifiers_that_floats_cannot_hold(data, fit):
    with pytest.raises(DataError, match="too large to tell apart"):
        fit(data.assign(id=1e17 + data.firm))
    with pytest.warns(DataWarning, match="single precision"):
        fit(data.assign(id=(1e8 + 7 * data.firm).astype("float32")))


def test_clusters_of_combinations(data):
    model, cells = kmd("y ~ x | z", data), pd.MultiIndex.from_frame(data[["g", "year"]])
    expected = model.fit(**clustered(data.g + data.year.astype(str)))
    for groups in ("g:year", "g ^ year", cells):
        assert_same_fit(model.fit(**clustered(groups)), expected)
    with pytest.raises(DataError, match=r"two-way clusters pass \['g', 'year'\]"):
        model.fit(**clustered("g + year"))


def test_a_dummy_selects_rows_whatever_the_index(data):
    for frame in (data, data.set_index("firm")):
        expected = kmd("y ~ x | z", frame[frame.wt > 1]).fit()
        assert_same_fit(kmd("y ~ x | z", frame, subset=(frame.wt > 1) * 1).fit(), expected)


def test_the_text_that_spoils_a_column_is_quoted_even_from_a_dropped_row(data):
    frame = data.assign(x=["-", *map(str, data.x[1:])], w=np.r_[np.nan, data.w[1:]])
    with pytest.raises(DataError, match="values such as '-'"):
        kmd("y ~ x | z", frame, controls="w")


def test_hac_warns_about_dates_out_of_order(data):
    dated = data.set_axis(pd.date_range("2000", periods=300))
    hac = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
    assert_same_fit(kmd("y ~ x | z", dated[::-1]).fit(**hac), kmd("y ~ x | z", dated).fit(**hac))
    with pytest.warns(DataWarning, match="time order"):
        kmd("y ~ x | z", dated.sort_values("w")).fit(**hac)
