"""Dates give the numbers of the numbered periods that they stand for."""

import pickle

import numpy as np
import pandas as pd
import pytest
from comparing import assert_same_fit
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import DataError, DataWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.InferenceWarning")
NUMBERED = {"time": "t", "unit": "firm"}
DATED = {"time": "when", "unit": "firm"}


def panel(firms=12, periods=30, kept=0.9):
    """Random walks, shuffled and with gaps."""
    rng = np.random.default_rng(0)
    x, e = rng.standard_normal((2, firms, periods)).cumsum(axis=2).reshape(2, -1)
    firm, t = np.divmod(np.arange(firms * periods), periods)
    frame = pd.DataFrame({"y": x + e, "x": x, "firm": firm, "t": t})
    return frame.sample(frac=kept, random_state=0)


def month_ends(months):
    return pd.PeriodIndex.from_ordinals(months + 360, freq="M").to_timestamp(how="end").normalize()


def days(count):
    return pd.Timestamp("2001-01-01") + pd.to_timedelta(count, "D")  # from a Monday


def iso_codes(t):
    calendar = days(7 * (t + 195)).isocalendar()  # 2004 has a week 53
    return (100 * calendar.year + calendar.week).to_numpy(int)


CALENDARS = {
    "four fiscal year ends": lambda t, firm: month_ends(12 * t + 3 * (firm % 4) + 2),
    "twelve fiscal year ends": lambda t, firm: month_ends(12 * t + firm),
    "December and January": lambda t, firm: month_ends(12 * t + 11 + firm % 2),
    "fiscal quarters": lambda t, firm: month_ends(3 * t + firm % 3),
    "own weekdays": lambda t, firm: days(7 * t + firm % 5),
    "own days of the month": lambda t, firm: month_ends(t) - pd.to_timedelta(firm, "D"),
    "own hours": lambda t, firm: days(t) + pd.to_timedelta(firm, "h"),
    **{f"{k} days": lambda t, firm, k=k: days(k * t + 9) for k in (30, 31, 35, 45, 56, 60)},
    "36 hours": lambda t, firm: days(1.5 * t),
    "two business days": lambda t, firm: pd.bdate_range("2001-01-01", periods=60)[2 * t],
    "ISO weeks": lambda t, firm: iso_codes(t),
    "52 weeks a year": lambda t, firm: 200401 + (t + 40) // 52 * 100 + (t + 40) % 52,
}


def dated(calendar, frame=None):
    frame = panel() if frame is None else frame
    return frame.assign(when=calendar(frame.t.to_numpy(), frame.firm.to_numpy()))


def fit(formula, frame, clock, cov_type="HAC", lags=2):
    model = kmd(formula, frame, **clock)
    return model.fit(estimator="ols", cov_type=cov_type, cov_kwds={"maxlags": lags})


@pytest.mark.parametrize("cov_type", ["HAC", "hac-groupsum"])
@pytest.mark.parametrize("name", CALENDARS)
def test_dates_equal_numbered_periods(name, cov_type):
    frame = dated(CALENDARS[name])
    formula = "y ~ lag(x) + lead(x, 2) + diff(x, 3)"
    expected = fit(formula, frame, NUMBERED, cov_type)
    res = fit(formula, frame, DATED, cov_type)
    assert_same_fit(res, expected)
    new = frame.query("t > 7 and firm in (3, 6)")
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(new), expected.predict(new))


def test_a_date_that_moves_a_little_stays_in_its_period():
    frame = dated(lambda t, firm: days(7 * t + 4 - (t % 9 == 0)))  # Thursday before a holiday
    with pytest.warns(DataWarning, match="read as periods of 7 days"):
        res = fit("y ~ lag(x)", frame, DATED)
    assert_same_fit(res, fit("y ~ lag(x)", frame, NUMBERED))


def test_a_firm_may_change_its_year_end():
    frame = dated(lambda t, firm: month_ends(12 * t + 11 - 6 * ((firm == 0) & (t > 9))))
    with pytest.warns(DataWarning, match="read as periods of 12 months"):
        res = fit("y ~ x", frame, DATED, lags=1)
    assert res.bse.x == pytest.approx(fit("y ~ x", frame, NUMBERED, lags=1).bse.x, rel=0.01)


def test_staggered_numbers_are_neighbours_within_units_but_not_pooled():
    frame = dated(lambda t, firm: 12 * t + firm)
    assert_same_fit(fit("y ~ x", frame, DATED), fit("y ~ x", frame, NUMBERED))
    with pytest.warns(DataWarning, match="'when' is 12 periods.*no neighbours within a unit"):
        fit("y ~ x", frame, DATED, "hac-groupsum")
    with pytest.raises(DataError, match="usual gap in 'when' is 12 periods"):
        kmd("y ~ lag(x)", frame, **DATED)


def test_a_lag_that_seems_to_count_the_pooled_dates_warns():
    with pytest.warns(DataWarning, match="counts periods of 12 months"):
        kmd("y ~ lag(x, 4)", dated(CALENDARS["four fiscal year ends"]), **DATED)


def test_a_lag_that_few_rows_have_warns():
    frame = dated(lambda t, firm: np.where(firm > 0, 2 * t, t))
    with pytest.warns(DataWarning, match=r"few rows have 'lag\(x\)'"):
        kmd("y ~ lag(x)", frame, **DATED)


def test_new_dates_off_the_fitted_step_are_refused():
    frame = dated(CALENDARS["56 days"])
    res = fit("y ~ lag(x)", frame, DATED)
    with pytest.raises(DataError, match="periods of 56 days"):
        res.predict(dated(CALENDARS["60 days"]))


def test_other_codes_are_refused_or_flagged():
    with pytest.raises(DataError, match="no week 200153"):
        kmd("y ~ x", dated(lambda t, _: 200101 + (t + 40) // 53 * 100 + (t + 40) % 53), **DATED)
    with pytest.raises(DataError, match="yyyyddd"):
        kmd("y ~ x", dated(lambda t, _: np.where(t < 9, 2001357 + t, 2001992 + t)), **DATED)
    with pytest.warns(DataWarning, match="a year followed by two digits"):
        kmd("y ~ lag(x)", dated(lambda t, _: 200101 + t // 26 * 100 + t % 26), **DATED)


def test_hac_without_neighbours_says_that_it_is_hc0():
    frame = dated(lambda t, firm: 5 * t + 2 * (t % 2))
    with pytest.warns(DataWarning, match="no neighbours and gives HC0"):
        res = fit("y ~ x", frame, DATED)
    assert_same_fit(res, kmd("y ~ x", frame).fit(estimator="ols"))
    with pytest.warns(DataWarning, match="No unit of 'row' has two rows"):
        fit("y ~ x", frame.assign(row=frame.index), {"time": "t", "unit": "row"})


@pytest.mark.parametrize(
    ("term", "unit", "message"),
    [
        ("lag(x, 40)", "firm", "longest series has 30 rows"),
        ("lag(x, 10**30)", "firm", "shorter lags"),
        ("diff(x)", "row", "No unit has two rows"),
    ],
)
def test_lags_that_leave_no_rows_say_why(term, unit, message):
    with pytest.raises(DataError, match=message):
        kmd(f"y ~ {term}", panel(kept=1).assign(row=lambda d: d.index), time="t", unit=unit)


def test_a_unit_from_several_columns():
    frame = panel().assign(state=lambda d: d.firm // 3, trade=lambda d: (d.firm % 3).astype(str))
    expected = fit("y ~ lag(x)", frame, NUMBERED)
    res = fit("y ~ lag(x)", frame, {"time": "t", "unit": ["state", "trade"]})
    assert_same_fit(res, expected)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(frame), expected.predict(frame))
    with pytest.raises(OptionError, match="or a list of them"):
        kmd("y ~ x", frame, time="t", unit=["state", 1])


def previous(values):
    return values.shift(1)


@pytest.mark.parametrize(
    ("term", "rows", "fault"),
    [
        ("x.shift(1)", lambda: panel(kept=1).sort_index(), "into the next"),
        ("x.diff()", lambda: panel(kept=1).sort_index(), "into the next"),
        ("previous(x)", lambda: panel(kept=1).sort_index(), "into the next"),
        ("x.groupby(firm).cumsum()", lambda: panel(kept=1), "not sorted"),
        ("x.groupby(firm).shift(1)", lambda: panel().sort_index(), "across the gaps"),
    ],
)
def test_a_shift_that_ignores_the_panel_warns(term, rows, fault):
    with pytest.warns(DataWarning, match=fault):
        kmd(f"y ~ {term}", rows(), **NUMBERED)


@pytest.mark.parametrize(("firms", "term"), [(12, "x.groupby(firm).shift(1)"), (1, "x.shift(1)")])
def test_a_shift_that_agrees_with_the_panel_is_silent(firms, term):
    frame = panel(firms, kept=1).sort_index()
    assert_same_fit(fit(f"y ~ {term}", frame, NUMBERED), fit("y ~ lag(x)", frame, NUMBERED))


@pytest.mark.parametrize("term", ["lag(x)", "lead(x)", "x.groupby(firm).shift(1)"])
def test_rows_lost_to_lags_are_counted_apart(term):
    frame = panel(kept=1).sort_index()
    frame.loc[5, "y"] = np.nan
    frame.loc[45, "x"] = np.nan
    assert "12 lost to lags, 2 missing" in str(fit(f"y ~ {term}", frame, NUMBERED).summary())


def test_one_short_fiscal_year_is_pointed_out():
    frame = panel(kept=1)
    frame["when"] = month_ends(12 * frame.t + 11 + 6 * ((frame.firm == 0) & (frame.t < 5)))
    with pytest.warns(DataWarning, match="periods of 6 months.*most rows of a unit lie 2"):
        kmd("y ~ lag(x, 2)", frame, **DATED)


def test_years_of_52_or_53_weeks_that_close_in_every_month():
    frame = panel(kept=1)
    ends = [
        pd.offsets.FY5253(startingMonth=m, weekday=5, variation="nearest") for m in range(1, 13)
    ]
    closings = np.array([pd.date_range("1990-01-15", periods=30, freq=end) for end in ends])
    frame["when"] = closings[frame.firm, frame.t]
    with pytest.warns(DataWarning, match="12 closing months"):
        res = kmd("y ~ lag(x)", frame, **DATED).fit()
    assert_same_fit(res, kmd("y ~ lag(x)", frame, **NUMBERED).fit())
