"""An estimate as the weighted average of its groups' own estimates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats._utils.progress import track
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK
from kmdstats._utils.validation import whole_number
from kmdstats.data.columns import is_numeric, take_rows
from kmdstats.data.labels import levels_of
from kmdstats.errors import DataError, OptionError, listing
from kmdstats.fitting.diagnostics.precision import FEWEST_CLUSTERS
from kmdstats.fitting.fit import Fit
from kmdstats.formula.exogeneity import columns_with_error
from kmdstats.postestimation.averages.subject import Subject
from kmdstats.postestimation.columns import UserData, Values
from kmdstats.report.decomposition import Decomposition, Groups
from kmdstats.report.outcomes import HypothesisTest

MOST_GROUPS = 200
#: A weight under this is rounding: the instrument or the regressor does not vary in the group.
NO_WEIGHT = 1e-10
#: The test needs this many clusters for each restriction, or it has next to no power.
CLUSTERS_A_RESTRICTION = 2
#: A group with fewer effective clusters, or rows, gets no standard error: it would cover under 80%.
FEWEST_FOR_AN_ERROR = 3.5


def _bin_labels(values: Array, codes: Array) -> list[str]:
    """Each bin by its least and greatest value, with the digits that tell all of those apart."""
    ends = [(values[codes == j].min(), values[codes == j].max()) for j in range(codes.max() + 1)]
    for digits in range(3, 18):
        rounded = [[float(f"{end:.{digits}g}") for end in pair] for pair in ends]
        labels = [" to ".join(f"{end:.15g}" for end in dict.fromkeys(pair)) for pair in rounded]
        if len(set(labels)) == len(labels):
            break
    return labels


def _groups(by: Values, bins: int) -> tuple[Array, list[Any]]:
    """Each row's group and the groups' labels. Missing values make a group of their own."""
    present = take_rows(by.column, np.flatnonzero(~by.is_missing))
    codes, labels = levels_of(present)
    labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels]
    if len(labels) > bins and not by.is_label:
        if is_numeric(present):
            values = np.asarray(present, dtype=float)
            edges = np.quantile(values, np.arange(1, bins) / bins, method="lower")
            codes = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
            if not codes.any():  # most rows have the greatest value
                codes = 1 * (values == values.max())
            labels = _bin_labels(values, codes)
        elif present.dtype.kind == "M":
            codes, labels = _groups(Values(by.name, codes, np.zeros(len(codes), bool)), bins)[0], []
            days = pd.Series(present).astype(str).groupby(codes)
            labels = [f"{first} to {last}" for first, last in zip(days.min(), days.max())]
    everyone = np.full(len(by.is_missing), len(labels))
    everyone[~by.is_missing] = codes
    return everyone, labels + ["missing"] * bool(by.is_missing.any())


def _agreement(subject: Subject, codes: Array, by: Values) -> HypothesisTest:
    """The score test that Σ aᵢρᵢ has mean zero in every group.

    Unlike a Wald test on the groups' estimates, it needs no first stage within each group.
    """
    heading = ("Test that the groups agree", f"every group of {by.name} estimates the same number")
    if own := by.sources & columns_with_error(subject.fit.specification):
        reason = (
            f"the groups are made from {listing(sorted(own))}, which holds the error, so their own "
            "estimates are biased even in a correct model"
        )
        return HypothesisTest._of(heading, "score", reason)
    average = subject.average
    scores = side_by_side([average.agreement_scores(codes == j) for j in range(codes.max() + 1)])
    whole = np.sum((average.weights * average.residuals) ** 2)
    sizes, directions = np.linalg.eigh(scores.T @ scores)
    kept = sizes > CROSS_PRODUCT_RANK * whole
    if not (rank := int(kept.sum())):
        return HypothesisTest._of(
            heading, "score", "the groups cannot differ, as with the two values of an instrument"
        )
    dependence = subject.task.dependence
    if CLUSTERS_A_RESTRICTION * rank > (dependence.degrees_of_freedom or dependence.units[1]):
        reason = f"the {dependence.units[0]} are too few for so many groups"
        return HypothesisTest._of(heading, "score", reason)
    scores = scores @ (directions[:, kept] / np.sqrt(sizes[kept]))
    statistic = subject.score_statistic(scores)
    if np.isnan(statistic):
        return HypothesisTest._of(heading, "score", "the groups' covariance is not positive")
    return HypothesisTest._from_law(heading, "score", statistic, stats.chi2(rank))


def _effective_clusters(subject: Subject, rows: Array) -> float:
    """(Σs)² / Σs², for each cluster's sum s of squared row weights in the group."""
    squares = rows * np.sum(subject.average.weights**2, axis=1)
    shares = [way.totals(squares) for way in subject.task.dependence.partitions]
    return min(float(s.sum() ** 2 / (s @ s or 1.0)) for s in shares)


def _group_row(subject: Subject, rows: Array) -> dict[str, float]:
    average = subject.average
    sampling = subject.task.dataset.transform.weights
    weight, influence = average.group_sum(rows, average.regressor)
    noise = subject.standard_error(average.first_stage_scores(rows))
    row = {
        "share": sampling @ rows / sampling.sum(),
        "weight": weight,
        "estimate": np.nan,
        "std_error": np.nan,
        "weight_error": subject.standard_error(influence),
        "strength": 0.0,
        "effective_clusters": _effective_clusters(subject, rows),
    }
    if abs(weight) > NO_WEIGHT:
        gap = np.sum(rows[:, None] * average.weights * average.residuals) / weight
        influence = average.group_sum(rows, average.residuals - gap * average.regressor)[1]
        row["estimate"] = subject.value + gap
        row["std_error"] = subject.standard_error(influence + average.through_others(rows))
        row["std_error"] /= abs(weight)
        if row["effective_clusters"] < FEWEST_FOR_AN_ERROR:
            row["std_error"] = np.nan
        row["strength"] = (weight / max(noise, NO_WEIGHT)) ** 2
    return row


def decompose(
    fit: Fit, data: UserData, by: Any, bins: Any, param: Any, critical: Callable[[float], float]
) -> Decomposition:
    """Group g has the weight Σ_g aᵢx̃ᵢ, and the estimate Σ_g aᵢỹᵢ over that weight."""
    subject = Subject.of(fit, param, "decompose")
    values = data.one_column(by, subject.task.dataset, "by")
    codes, labels = _groups(values, whole_number(bins, "bins", 2))
    if len(labels) < 2:
        raise DataError(f"{values.name!r} has one value in the rows used, so it makes no groups.")
    if len(labels) > MOST_GROUPS:
        raise OptionError(
            f"{values.name!r} would make {len(labels):,} groups, and the limit is {MOST_GROUPS}. "
            "Use fewer bins, or merge levels."
        )
    rows = [_group_row(subject, codes == j) for j in track(range(len(labels)), len(labels))]
    groups = Groups(
        fit.record.estimator,
        subject.value,
        pd.DataFrame(rows, pd.Index(labels, name=values.name)),
        _agreement(subject, codes, values),
    )
    notes = [subject.error_note]
    if few := [
        str(g) for g, row in zip(labels, rows) if row["effective_clusters"] < FEWEST_CLUSTERS
    ]:
        notes.append(
            f"Under {fit.record.estimator}, fewer than {FEWEST_CLUSTERS:g} effective "
            f"{subject.task.dependence.units[0]} carry {listing(few, 4)}, so those errors are too "
            "small or left out."
        )
    if fit.specification.link is not None or not subject.task.dataset.model.is_linear():
        notes.append("The model is linearised, so a group's estimate is one step from the fit's.")
    return Decomposition(subject.name, {fit.estimator.name: groups}, critical(0.05), notes)
