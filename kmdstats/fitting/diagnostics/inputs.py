"""Input that is valid, but probably not what the user meant."""

from __future__ import annotations

from collections.abc import Iterator

from kmdstats.errors import DataWarning
from kmdstats.fitting.diagnostics.rule import Evidence, Rule
from kmdstats.formula.rivals import ignored_effects


def _doubtful_data(evidence: Evidence) -> Iterator[str]:
    """Doubts about the formula were raised when the model was built, and are not repeated."""
    yield from evidence.cautions
    if evidence.task is not None and not evidence.estimator.uses_instruments:
        yield from ignored_effects(evidence.task.dataset.evaluation)


DOUBTFUL_DATA = Rule(
    "doubtful data",
    DataWarning,
    "The formula, the labels or the times look unintended, in one of the ways listed below. The "
    "model is fitted as written.",
    "Follow the message, which names the term or the column.",
    _doubtful_data,
)
