"""Several fits side by side, as a table for a paper."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any

import numpy as np

from kmdstats.errors import OptionError, listing, suggestion
from kmdstats.record import ABOUT_ADDED, ADDED_NOT_SHOWN, Record
from kmdstats.report.labels import Labels
from kmdstats.report.outcomes import ConfidenceSet
from kmdstats.report.render import (
    Summary,
    Table,
    format_pvalue,
    format_set,
    format_strength,
    format_together,
)
from kmdstats.report.tables import rows_by_name

#: An outcome's name is broken into lines of about this many characters.
HEADING_WIDTH = 13
Rows = dict[str, list[str]]


@dataclass(frozen=True)
class Column:
    """A ``result`` under its ``heading``. ``key`` is how the user's own rows refer to it."""

    key: Any
    heading: str
    result: Any

    @property
    def record(self) -> Record:
        return self.result._record

    @cached_property
    def coefficients(self) -> dict[str, Any]:
        """The rows of the result's ``summary_frame`` by name, without added controls."""
        rows = rows_by_name(self.result.summary_frame())
        return {name: row for name, row in rows.items() if name not in self.record.added}

    @cached_property
    def controls(self) -> set[str]:
        return set(self.result._fit.specification.control_names)


@dataclass(frozen=True)
class Layout:
    """The options that `table` and a comparison's summary share, as the user gave them."""

    labels: Mapping[str, str] | None = None
    controls: bool = True
    digits: int = 3
    stars: Any = True
    title: str | None = None
    rows: Mapping[str, Any] | None = None
    keep: Any = None
    notes: Any = None

    def __post_init__(self) -> None:
        if type(self.digits) is not int or self.digits < 0:
            raise OptionError(f"digits must be a whole number, not {self.digits!r}.")

    @cached_property
    def star_levels(self) -> list[float]:
        """The p-values under which an estimate gets one more star, largest first."""
        stars = self.stars
        if isinstance(stars, bool | np.bool_) or stars is None:
            return [0.1, 0.05, 0.01] if stars else []
        levels: list[Any] = list(stars) if isinstance(stars, list | tuple | np.ndarray) else [None]
        if len(levels) > 3 or not all(isinstance(p, float) and 0 < p < 1 for p in levels):
            raise OptionError(f"stars must be True, False or up to three p-values, not {stars!r}.")
        return sorted(levels, reverse=True)


def _texts(given: Any, option: str) -> list[str]:
    texts = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise OptionError(f"{option} must be a text or a list of texts, not {given!r}.")
    return texts


def _shown_names(columns: list[Column], layout: Layout) -> list[str]:
    """The kept names in their order; by default all, with the endogenous ones first."""
    names = list(dict.fromkeys(name for column in columns for name in column.coefficients))
    if layout.keep is None:
        endogenous = {name for column in columns for name in column.record.strength}
        regressors = {n for c in columns for n in c.coefficients if n not in c.controls}
        shown = [name for name in names if layout.controls or name in regressors]
        return sorted(shown, key=lambda name: name not in endogenous)
    kept = []
    for wanted in _texts(layout.keep, "keep"):
        bare = wanted.replace(" ", "")
        exact = [name for name in names if name.replace(" ", "") == bare]
        levels = [name for name in names if name.startswith((f"{wanted}[", f"C({wanted})["))]
        if not (exact or levels):
            raise OptionError(
                f"keep names {wanted!r}, which no fit has. {suggestion(wanted, names)}"
            )
        kept += exact or levels
    return list(dict.fromkeys(kept))


def _coefficient_rows(
    columns: list[Column], name: str, layout: Layout, has_one_outcome: bool
) -> tuple[list[str], list[str]]:
    """The estimates with their stars, and their errors in parentheses.

    Columns with one outcome share the decimals that the smallest error needs.
    """
    rows = {j: c.coefficients[name] for j, c in enumerate(columns) if name in c.coefficients}
    every = [number for row in rows.values() for number in (row.estimate, row.std_error)]
    smallest = min((row.std_error for row in rows.values() if row.std_error > 0), default=np.nan)
    estimates = [""] * len(columns)
    errors = [""] * len(columns)
    for j, row in rows.items():
        shared = [*every, smallest] if has_one_outcome else []
        estimate, error = format_together([row.estimate, row.std_error, *shared], layout.digits)[:2]
        estimates[j] = estimate + "*" * sum(row.pvalue < level for level in layout.star_levels)
        error = columns[j].record.held.get(name, error)
        errors[j] = f"({error})" if error else ""
    return estimates, errors


def _where_different(cells: list[str]) -> list[str]:
    return cells if len(set(cells)) > 1 else []


def _yes_or_no(flags: list[bool]) -> list[str]:
    return ["Yes" if flag else "No" for flag in flags] if any(flags) else []


def _design_rows(columns: list[Column], shown: list[str], labels: Labels) -> Rows:
    records = [column.record for column in columns]
    samples = [record.sample for record in records]
    estimators = [record.estimator for record in records]
    is_headed = estimators == [column.heading for column in columns]
    hidden = [set(column.coefficients) - set(shown) for column in columns]
    has_controls = [
        bool(names - set(column.result._fit.specification.intercepts))
        for names, column in zip(hidden, columns)
    ]
    effects = dict.fromkeys(effect for sample in samples for effect in sample.absorbed)
    weighted = _yes_or_no([sample.weighted for sample in samples])
    return {
        "Estimator": [] if is_headed else estimators,
        "N": [f"{sample.nobs:,}" for sample in samples],
        "Controls": _yes_or_no(has_controls),
        "Flexible controls": _yes_or_no([bool(record.added) for record in records]),
        **{f"{labels(e)} effects": _yes_or_no([e in s.absorbed for s in samples]) for e in effects},
        "Sampling weights": _where_different(weighted),
        "Clusters": [" x ".join(f"{count:,}" for count in sample.clusters) for sample in samples],
        "Strength (F)": [format_strength(column.result.strength.min()) for column in columns],
    }


def _own_cell(cell: Any, digits: int) -> str:
    if isinstance(cell, ConfidenceSet):
        return format_set(cell.intervals, digits)
    if isinstance(cell, tuple) and len(cell) == 2 and all(isinstance(end, Real) for end in cell):
        return format_set([cell], digits)
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return format_together([float(cell)], digits)[0]
    return "" if cell is None else str(cell)


def _own_rows(columns: list[Column], layout: Layout) -> Rows:
    keys = [column.key for column in columns]
    given = {} if layout.rows is None else layout.rows
    rows = {}
    for label, cells in given.items() if isinstance(given, Mapping) else [("", None)]:
        if isinstance(cells, Mapping) and set(cells) <= set(keys):
            cells = [cells.get(key) for key in keys]
        if not isinstance(cells, list | tuple | np.ndarray) or len(cells) != len(keys):
            raise OptionError(
                f"rows must be like {{'label': {{{keys[0]!r}: cell}}}}, with cells for "
                f"{listing(keys)}, or have a list of {len(keys)} cells for each label."
            )
        rows[str(label)] = [_own_cell(cell, layout.digits) for cell in cells]
    return rows


def _footnotes(
    columns: list[Column], shown: list[str], layout: Layout, about_tests: str
) -> list[str]:
    records = [column.record for column in columns]
    kinds = list(dict.fromkeys(record.cov_description for record in records))
    if len(kinds) > 1:
        users = [[c.heading for c in columns if c.record.cov_description == k] for k in kinds]
        kinds = [f"{kind} in {', '.join(headings)}" for kind, headings in zip(kinds, users)]
    note = f"Standard errors in parentheses: {'; '.join(kinds)}."
    if levels := layout.star_levels:
        keys = (f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, start=1))
        note += f" {', '.join(keys)}."
    if all(record.sample.weighted for record in records):
        note += " Sampling weights are used."
    notes = [note + about_tests]
    if any(record.added for record in records):
        shows_others = set(shown) - {name for record in records for name in record.strength}
        notes.append(ABOUT_ADDED if shows_others else ADDED_NOT_SHOWN)
    warned: dict[str, list[str]] = {}
    for column in columns:
        result = column.result
        record = result._tested_record(result._fit.default_test or "not run")
        if record.warnings or record.alerts:
            warned.setdefault(", ".join(record.warnings) or "see summary", []).append(
                column.heading
            )
    return notes + [f"Warning for {', '.join(where)}: {what}." for what, where in warned.items()]


def _wrapped(headings: list[str]) -> list[Sequence[str]]:
    """The lines that the ``headings`` fill in narrow columns."""
    parts = [textwrap.wrap(text, HEADING_WIDTH, break_long_words=False) for text in headings]
    return list(zip_longest(*parts, fillvalue=""))


def side_by_side(
    columns: list[Column],
    layout: Layout,
    tests: Rows,
    about_tests: str = "",
    notes: Sequence[str] = (),
) -> Summary:
    """The table, with the rows ``tests``, a sentence about them, and further ``notes``."""
    systems = (c.record.outcomes for c in columns if c.result._fit.specification.is_system)
    labels = Labels(layout.labels, [label for outcomes in systems for label in outcomes])
    shown = _shown_names(columns, layout)
    outcomes = [", ".join(map(labels, column.record.outcomes)) for column in columns]
    has_one_outcome = len(set(outcomes)) == 1
    body = []
    for name in shown:
        estimates, errors = _coefficient_rows(columns, name, layout, has_one_outcome)
        body += [[labels(name), *estimates], ["", *errors]]
    below = _design_rows(columns, shown, labels) | tests
    statistics = [[label, *cells] for label, cells in below.items() if any(cells)]
    statistics += [[label, *cells] for label, cells in _own_rows(columns, layout).items()]
    table = Table(
        body + statistics,
        ["", *(column.heading for column in columns)],
        rule=len(body),
        subheaders=[] if has_one_outcome else _wrapped(["", *outcomes]),
    )
    title = (
        f"Dependent variable: {outcomes[0]}"
        if has_one_outcome
        else "Estimates by dependent variable"
    )
    own_notes = [] if layout.notes is None else _texts(layout.notes, "notes")
    footnotes = [*_footnotes(columns, shown, layout, about_tests), *notes, *own_notes]
    return Summary(layout.title or title, [table], footnotes)


def _columns(results: Any) -> list[Column]:
    if isinstance(results, Mapping):
        columns = [Column(key, str(key), result) for key, result in results.items()]
    else:
        listed = list(results) if np.iterable(results) else [results]
        columns = [Column(j, f"({j + 1})", result) for j, result in enumerate(listed)]
    if not columns:
        raise OptionError("table needs at least one fit.")
    for column in columns:
        if not isinstance(getattr(column.result, "_record", None), Record):
            raise OptionError(
                f"table takes what fit() returns, and column {column.heading} is a "
                f"{type(column.result).__name__}. For least squares use fit(estimator='ols'); to "
                "mix packages, see table_rows."
            )
    return columns


def table(
    results: Sequence[Any] | Mapping[Any, Any],
    *,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    controls: bool = True,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    title: str | None = None,
    rows: Mapping[str, Any] | None = None,
    notes: str | Sequence[str] | None = None,
) -> Summary:
    """Set any fits side by side, with their effects, clusters, strength, tests and warnings.

    The fits may differ in outcome, rows, terms, estimator and covariance type.

    Parameters
    ----------
    results : sequence or dict of KMDResults
        A dict's keys head the columns, and a list's are numbered.
    keep : str or sequence of str, optional
        The coefficients to show, in this order. A label's name stands for all its levels.
    labels : dict, optional
        Names to print for parameters, absorbed effects and outcomes. A column's label also
        reaches its levels and interactions. Others are ignored, so one dict can serve a paper.
    controls : bool
        False hides the coefficients of ``controls=``, and adds a row that says so.
    digits : int
        The number of decimals. A small number gets more, and a large one fewer.
    stars : bool or sequence of float
        Whether to mark p-values under 0.1, 0.05 and 0.01, or up to three other levels.
    title : str, optional
        By default it names the outcome.
    rows : dict, optional
        Further rows by their label, each a list of cells or a dict by the column's key. A cell
        is text, a number, a pair (low, high) or a `ConfidenceSet`.
    notes : str or sequence of str, optional
        Your own notes, to follow ours.

    Returns
    -------
    Summary
        With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

    Raises
    ------
    OptionError
        If a column is no result of kmdstats, ``keep`` names no coefficient, or a row does not fit.

    Examples
    --------
    >>> fits = {"KMD": res, "2SLS": model.fit(estimator="2sls")}
    >>> "Schooling" in table(fits, keep="educ", labels={"educ": "Schooling"}).as_latex()
    True
    """
    columns = _columns(results)
    layout = Layout(labels, controls, digits, stars, title, rows, keep, notes)
    pvalues = [getattr(column.result._reported_test(), "pvalue", np.nan) for column in columns]
    return side_by_side(
        columns, layout, {"Specification p-value": list(map(format_pvalue, pvalues))}
    )
