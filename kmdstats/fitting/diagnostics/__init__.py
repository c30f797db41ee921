"""The table of warnings. Fits are checked against it, and the manual's page is made from it."""

from __future__ import annotations

from dataclasses import replace

from kmdstats.fitting.diagnostics import (
    controls,
    index,
    inputs,
    instruments,
    methods,
    own_lags,
    precision,
    search,
    whitening,
)
from kmdstats.fitting.diagnostics.rule import Evidence, Rule
from kmdstats.record import Record

#: In the order in which a summary lists them.
RULES: list[Rule] = [
    search.NO_CONVERGENCE,
    search.ON_BOUND,
    search.RIVAL_MINIMUM,
    search.NOT_SMOOTH,
    inputs.DOUBTFUL_DATA,
    instruments.NESTED_INSTRUMENTS,
    instruments.COLLINEAR_INSTRUMENTS,
    instruments.NOTHING_EXCLUDED,
    instruments.DIFFERS_FROM_LINEAR,
    instruments.RESTS_ON_THE_CURVE,
    instruments.ANOTHER_AVERAGE,
    instruments.LEAVE_OUT_INSTRUMENT,
    whitening.CORRELATED_INSTRUMENTS,
    own_lags.OWN_LAG,
    controls.FORM_OF_CONTROLS,
    instruments.WEAK_EXCLUDED,
    instruments.IDENTIFIED_BY_COVARIATES,
    index.MASS_POINT,
    index.TOO_MUCH_SMOOTHING,
    index.EXTREME_QUANTILE,
    index.RARE_LEVEL,
    index.SMALL_GROUPS,
    instruments.WEAK_IDENTIFICATION,
    instruments.DIAGONAL_BIAS,
    instruments.MANY_INSTRUMENTS,
    instruments.STRONG_ENDOGENEITY,
    precision.MANY_PARAMETERS,
    precision.KERNEL_TOO_SMOOTH,
    precision.TRUNCATED_KERNEL,
    precision.FEW_CLUSTERS,
    precision.FEW_PERIODS,
    precision.FEW_PLACES,
    precision.FEW_ROWS,
    precision.UNSUITABLE_LAGS,
    precision.NEGATIVE_VARIANCE,
    methods.MODEL_REJECTED,
    controls.DETERMINED_INSTRUMENT,
    controls.NO_ROOM,
    methods.CROWDED_TEST,
    methods.LOST_VARIANCE,
    methods.FEWER_RESTRICTIONS,
    methods.UNIDENTIFIED_EFFECT,
    methods.UNTESTED_VALUES,
    methods.MISSING_PREDICTION,
    methods.ROWS_REMAIN,
]


def diagnosed(evidence: Evidence) -> Record:
    """The record with a note or an alert for each rule that the fit breaks, after a warning."""
    alerts: list[str] = []
    notes = list(evidence.record.notes)
    labels = []
    for rule in RULES:
        for message in rule.check(evidence) if rule.check else ():
            rule.warn(message)
            (alerts if rule.is_alert else notes).append(message)
            labels.append(rule.label)
    return replace(
        evidence.record, alerts=alerts, notes=notes, warnings=list(dict.fromkeys(labels))
    )
