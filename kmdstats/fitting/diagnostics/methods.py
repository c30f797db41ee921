"""Warnings that a method of the results raises, about what that call returns."""

from dataclasses import replace

from kmdstats.errors import DataWarning, InferenceWarning
from kmdstats.fitting.diagnostics.precision import CROWDED
from kmdstats.fitting.diagnostics.rule import Rule
from kmdstats.record import Record

#: The level at which a summary notes that the specification test rejects.
REJECTION_LEVEL = 0.05

MODEL_REJECTED = Rule(
    "model rejected",
    InferenceWarning,
    f"The specification test rejects at the {REJECTION_LEVEL:.0%} level. The effect may vary "
    "between people, an instrument may be invalid, or a term may have the wrong form. The test "
    "runs when a summary or a table is made, so this is a note there and no Python warning.",
    "Look at `plot_misfit`. If effects vary, report 2SLS or the efficient estimator as an average.",
)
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


def with_rejection(record: Record, pvalue: float, has_linear_instruments: bool) -> Record:
    """The ``record`` with the note and label of `MODEL_REJECTED`, if ``pvalue`` calls for it."""
    if not pvalue <= REJECTION_LEVEL:
        return record
    causes = "the effect varies between people, an instrument is invalid, or a term has"
    if not record.strength:
        causes = "the effect varies with the regressors, or a term has"
    note = (
        f"Model rejected: the residual's mean is not zero at every value of the conditioning "
        f"variables (p = {pvalue:.2g}). Either {causes} the wrong form."
    )
    if has_linear_instruments:
        note += " This estimator needs less: only that the residual is uncorrelated with them."
    return replace(
        record, notes=[*record.notes, note], warnings=[*record.warnings, MODEL_REJECTED.label]
    )
