"""Any fits in one table."""

import csv
import io

import pytest
import statsmodels.api as sm
from comparing import clustered

from kmdstats import kmd, table
from kmdstats.errors import OptionError


@pytest.fixture
def fits(data):
    data = data.assign(dollars=1e4 * data.y2)
    return [
        kmd("y ~ x | z", data).fit(estimator="ols"),
        kmd("y ~ x | z", data, controls="w + g", absorb="firm").fit(**clustered("firm")),
        kmd("dollars ~ x | z", data, controls="w", weights="wt").fit(estimator="2sls"),
    ]


def cells(summary):
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    return {row[0] or f"under {above[0]}": row[1:] for above, row in zip([[""], *rows], rows)}


def test_each_column_has_its_own_numbers_and_design(fits):
    summary = table(fits, keep="x", labels={"x": "Price", "firm": "Firm"}, stars=False)
    found = cells(summary)
    assert found["Price"][:2] == [f"{res.params.x:.3f}" for res in fits[:2]]
    assert found["under Price"][2] == f"({fits[2].bse.x:.1f})"
    assert found["Estimator"] == ["OLS", "KMD", "2SLS"]
    assert found["Controls"] == ["No", "Yes", "Yes"] and found["Firm effects"] == [
        "No",
        "Yes",
        "No",
    ]
    assert found["Clusters"] == ["", "50", ""] and found["Sampling weights"] == ["No", "No", "Yes"]
    assert found["Strength (F)"][1] == f"{fits[1].strength.x:.1f}"
    assert found["Specification p-value"][:2] == ["", f"{fits[1].spec_test().pvalue:.3f}"]
    assert "HC0 in (1), (3); cluster (50) in (2)" in summary.as_text()
    assert " & y & y & dollars" in summary.as_latex() and ">dollars</th>" in summary.as_html()


def test_headings_order_own_rows_and_notes(fits):
    rows = {"Set": {"B": (0.5, 1.25)}, "Mean": [1.0, 2]}
    summary = table({"A": fits[0], "B": fits[1]}, keep=["g", "x"], rows=rows, notes="Ours & yours.")
    found = cells(summary)
    assert [name for name in found if name[0] in "gx"] == ["g[T.b]", "g[T.c]", "x"]
    assert found["Set"] == ["", "[0.500, 1.250]"] and found["Mean"] == ["1.000", "2"]
    assert "Dependent variable: y" in found and r"Ours \& yours." in summary.as_latex()


@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
def test_warnings_and_added_controls_reach_the_table(data):
    data = data.eval("z = z + w**2").eval("x = x + w**2").eval("y = y + 3 * w**2")
    typed = kmd("y ~ x | z", data, controls="w").fit(estimator="2sls")
    summary = table([typed, typed.flexible_controls()])
    assert cells(summary)["Flexible controls"] == ["No", "Yes"]
    assert "Warning for (1): form of the controls" in str(summary)
    assert "marginal effect" in " ".join(str(summary).split()) and "bends" not in str(summary)


def test_refusals(fits, data):
    for arguments, message in [
        ({"results": []}, "at least one"),
        ({"results": [fits[0], sm.OLS(data.y, data.x).fit()]}, r"column \(2\)"),
        ({"results": fits, "keep": "xx"}, "Did you mean 'x'"),
        ({"results": fits, "rows": {"Mean": [1]}}, "3 cells"),
    ]:
        with pytest.raises(OptionError, match=message):
            table(**arguments)
