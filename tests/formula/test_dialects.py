"""linearmodels' and fixest's formulas mean what they mean there."""

import pandas as pd
import pytest

from kmdstats import kmd


@pytest.mark.parametrize(
    ("theirs", "given", "ours", "options"),
    [
        ("y ~ 1 + w + [x ~ z + z2]", {}, "y ~ x | z + z2", {"controls": "w"}),
        (
            "y ~ [x ~ z] + C(g, Treatment('b'))",
            {"controls": "w"},
            "y ~ x | z",
            {"controls": "C(g, Treatment('b')) + w"},
        ),
        ("y ~ 1 + [x ~ z]", {}, "y ~ x | z", {}),
        ("y ~ 0 + w + [x ~ z]", {}, "y ~ 0 + x | z", {"controls": "w"}),
        ("y ~ w + [x ~ z] - 1", {}, "y ~ 0 + x | z", {"controls": "w"}),
        (
            "y ~ 1 + {w**2} + poly(wt, 2) + [x ~ z]",
            {},
            "y ~ x | z",
            {"controls": "I(w**2) + wt + I(wt**2)"},
        ),
        ("y ~ w | x ~ z", {}, "y ~ x | z", {"controls": "w"}),
        ("y ~ 1 | g^d | x ~ z", {"absorb": "wt"}, "y ~ x | z", {"absorb": "g:d + wt"}),
        ("y ~ w | 0 | x ~ z", {}, "y ~ x | z", {"controls": "w"}),
        (
            "y ~ wt^2 + I(year^3) + i(g) | x ~ z",
            {},
            "y ~ x | z",
            {"controls": "I(wt**2) + I(year**3) + C(g)"},
        ),
    ],
)
def test_the_same_fit(data, theirs, given, ours, options):
    found, expected = kmd(theirs, data, **given).fit(), kmd(ours, data, **options).fit()
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())
