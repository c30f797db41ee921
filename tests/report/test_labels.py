"""Labels, digits and stars in tables."""

import numpy as np
import pytest

from kmdstats import kmd
from kmdstats.errors import OptionError
from kmdstats.report.labels import Labels
from kmdstats.report.render import format_together

LABELS = {"R&D share": "Research", "g": "Region", "I(x**2)": "Square", "y": "Wage"}


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ('Q("R&D share")', "Research"),
        ("g[T.b]", "Region = b"),
        ("C(g, Treatment('a'))[T.b:c]", "Region = b:c"),
        ('C(Q("R&D share"))[1]', "Research = 1"),
        ('g[T.b]:Q("R&D share"):w', "Region = b × Research × w"),
        ("I(x ** 2)", "Square"),
        ("y_g[T.b]", "Wage: Region = b"),
        ('I(Q("R&D share") ** 2)', "Research²"),
        ("center(I(y ** 2)):w", "Wage², centred × w"),
        ("w:z", "w:z"),
        ("gender[T.f]", "gender[T.f]"),
    ],
)
def test_a_label_reaches_levels_and_interactions(name, shown):
    assert Labels(LABELS, ["y"])(name) == shown


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([1.23456, 0.5], ["1.235", "0.500"]),
        ([1.23456e-5, 2.2e-5], ["0.000012", "0.000022"]),
        ([1e-12, 0.1], ["0.000", "0.100"]),
        ([-0.0121, 0.00023], ["-0.01210", "0.00023"]),
        ([1e-9, 2e-10], ["1.00e-09", "2.00e-10"]),
        ([0.5, np.nan], ["0.500", ""]),
    ],
)
def test_digits_suit_the_number(values, shown):
    assert format_together(values, 3) == shown


def test_small_coefficients_keep_their_digits_in_every_table(data):
    res = kmd("y + y2 ~ x | z", data.assign(x=1e5 * data.x)).fit()
    for table in (res.compare().summary(), res.equation_table()):
        assert f"{res.params.y_x:.2e}" in str(table)


def test_stars_at_other_levels(data):
    comparison = kmd("y ~ x | z", data).fit().compare()
    text = " ".join(str(comparison.summary(stars=[0.001, 0.05])).split())
    assert "* p < 0.05, ** p < 0.001" in text and "***" not in text
    with pytest.raises(OptionError, match="stars must be"):
        comparison.summary(stars=[5, 1])
