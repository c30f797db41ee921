"""The paper's Engel application, and reference values on the Mroz data."""

from pathlib import Path

import moderndid
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import IdentificationError

#: The estimates that Li, Lu and Song print for the quadratic system and for QUAIDS.
TABLES = Path(__file__).parent / "published" / "engel.csv"
GOODS = "food + catering + alcohol + fuel + motor + fares + leisure"
U = "I(logexp - t*nkids)"
pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")


def engel(right, **options):
    data = moderndid.load_engel()
    return kmd(f"{GOODS} ~ {right} | logwages + nkids", data, **options).fit()


def check_test(res, statistic, pvalue):
    test = res.spec_test("bootstrap", n_boot=2999)
    assert test.statistic == pytest.approx(statistic, rel=1e-6)
    assert test.pvalue == pytest.approx(
        pvalue, abs=4 * (pvalue * (1 - pvalue) / 1500) ** 0.5 + 0.003
    )


def test_mroz(mroz):
    res = kmd("lwage ~ educ + exper + I(exper**2) | motheduc + fatheduc + exper", mroz).fit()
    assert (res.nobs, res.endogenous) == (428, ["educ"])
    assert_allclose([res.params["educ"], res.bse["educ"]], [0.0869057, 0.0323640], atol=1e-6)
    check_test(res, 0.0891977953, 0.67)


def test_mroz_with_controls(mroz):
    res = kmd("lwage ~ educ | motheduc + fatheduc", mroz, controls="exper + I(exper**2)").fit()
    assert_allclose([res.params["educ"], res.bse["educ"]], [0.0834579, 0.0319306], atol=1e-6)


def test_linear_engel():
    res = engel("logexp + nkids")
    assert res.bandwidth == pytest.approx(2.0635016521, abs=1e-9)
    assert_allclose(res.params.iloc[:3], [0.5921761, -0.0769594, 0.0530422], atol=1e-6)
    assert_allclose(res.bse.iloc[:3], [0.0473481, 0.0087312, 0.0042492], atol=1e-6)
    check_test(res, 0.008601833832, 0.046)


@pytest.mark.parametrize("model", ["quadratic", "quaids"])
def test_published_engel_tables(model):
    if model == "quadratic":
        res = engel("logexp + I(logexp**2) + nkids")
        check_test(res, 0.002648315106, 0.783)
    else:
        res = engel(f"{U} + I((logexp - t*nkids)**2) + nkids", start={"t": 0})
        check_test(res, 0.002555410401, 0.703)
        assert res.params["t"] == pytest.approx(0.0484529, abs=1e-6)
        assert round(res.bse["t"], 3) == 0.103
    table = pd.read_csv(TABLES).query("model == @model")
    for row in table.itertuples(index=False):
        names = [name for name in res.params.index if name.startswith(row.good + "_")]
        wald = res.wald_test(f"{names[1]} = 0, {names[2]} = 0").pvalue
        ours = [*(v for name in names for v in (res.params[name], res.bse[name])), wald]
        # Some published figures were rounded to four decimals first: 0.04845 is printed 0.049.
        assert_allclose(ours, row[2:], atol=0.00055, rtol=0)


def test_equivalence_scale_needs_the_square():
    with pytest.raises(IdentificationError, match="Not identified: 't'"):
        engel(f"{U} + nkids", start={"t": 0})
