"""Warnings that a method of the results raises, about what that call returns."""

from kmdstats.errors import DataWarning, InferenceWarning
from kmdstats.fitting.diagnostics.precision import CROWDED
from kmdstats.fitting.diagnostics.rule import Rule

CROWDED_TEST = Rule(
    "crowded test",
    InferenceWarning,
    f"There are over {CROWDED:g} parameters a row, from which the bootstrap and spectral tests "
    "visibly reject too often.",
    'Use `spec_test("corrected")`.',
)
LOST_VARIANCE = Rule(
    "no standard error",
    InferenceWarning,
    "The variance of a combination of estimates is not positive, or is lost to rounding.",
    "Centre variables before taking powers; cluster one way.",
)
FEWER_RESTRICTIONS = Rule(
    "fewer restrictions",
    InferenceWarning,
    "Some restrictions of a Wald test repeat others, or they outnumber the clusters.",
    "Test fewer.",
)
UNIDENTIFIED_EFFECT = Rule(
    "effect not identified",
    InferenceWarning,
    "A variable cannot change while the other controls and the fixed effects are held, so "
    "`get_margeff` leaves its effect blank.",
    "Report differences that the design does identify, with `t_test`.",
)
UNTESTED_VALUES = Rule(
    "untested values",
    InferenceWarning,
    "The robust test could not be computed at some values, which stay in the set.",
    "Give `bounds=` that keep the parameters where the model is well behaved.",
)
MISSING_PREDICTION = Rule(
    "missing prediction",
    DataWarning,
    "The fit does not determine the prediction for some new rows.",
    "Drop those rows.",
)
ROWS_REMAIN = Rule(
    "rows remain",
    DataWarning,
    "After `remove_data`, a function in the formula still holds as many values as there were rows.",
    "Make the term a column, and fit again.",
)
