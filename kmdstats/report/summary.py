"""The summary of a fit."""

from __future__ import annotations

import pandas as pd

from kmdstats.record import Record
from kmdstats.report.outcomes import HypothesisTest
from kmdstats.report.render import (
    Summary,
    Table,
    format_number,
    format_pvalue,
    format_share,
    format_strength,
    format_together,
)
from kmdstats.report.tables import rows_by_name

SHOWN_NAMES = 12
DECIMALS = 4


def _is_exactly_identified(test: HypothesisTest | str) -> bool:
    """Then every kernel gives the same estimate, and an objective of zero."""
    return not isinstance(test, str) and test.pvalue != test.pvalue


def _top(record: Record, test: HypothesisTest | str) -> Table:
    sample = record.sample
    kernel = record.kernel
    outcome = (
        record.outcomes[0] if len(record.outcomes) == 1 else f"{len(record.outcomes)} equations"
    )
    left = [
        ("Dep. Variable:", outcome),
        ("Estimator:", record.estimator),
        ("Covariance Type:", record.cov_description),
    ]
    right = [
        ("No. Observations:", f"{sample.nobs:,}"),
        ("Rows Dropped:", f"{sum(sample.dropped.values()):,}"),
        ("Df Residuals:", f"{sample.df_resid:,}"),
    ]
    if kernel is not None and not _is_exactly_identified(test):
        left.append(("Kernel:", kernel.label))
        right.append(("Objective Q:", f"{record.objective:.4g}"))
        if kernel.bandwidth is not None:
            left.append(("Bandwidth:", format_number(kernel.bandwidth)))
            right.append(("", ""))
    return Table([(*first, *second) for first, second in zip(left, right)])


def _omitted(names: list[str]) -> str:
    if not names:
        return ""
    more = f" and {len(names) - SHOWN_NAMES:,} more" if len(names) > SHOWN_NAMES else ""
    return f"dropped {', '.join(names[:SHOWN_NAMES])}{more}"


def _description(record: Record) -> Table:
    sample = record.sample
    kernel = record.kernel
    rows = {
        "Endogenous:": ", ".join(record.endogenous) or "none",
        "Conditioning on:": ""
        if kernel is None
        else ", ".join(kernel.conditioning) or "a constant",
        **{f"{label}:": text for label, text in record.details.items()},
        "Absorbed:": ", ".join(sample.absorbed),
        "Weights:": "sampling weights" if sample.weighted else "",
        "Dropped:": ", ".join(f"{count:,} {reason}" for reason, count in sample.dropped.items()),
        "Collinear controls:": _omitted(sample.omitted_controls),
    }
    if kernel is not None and kernel.rank is not None:
        kind = "truncated kernel" if kernel.truncated else "kernel"
        share = format_share(kernel.trace_share)
        rows["Approximation:"] = f"{kind} of rank {kernel.rank}, keeping {share} of its trace"
    if record.search != "closed form":
        rows["Converged:"] = f"{'yes' if record.converged else 'NO'} ({record.search})"
    return Table([row for row in rows.items() if row[1]])


def _coefficients(record: Record, frame: pd.DataFrame, use_t: bool, alpha: float) -> list[Table]:
    letter = "t" if use_t else "z"
    estimates = rows_by_name(frame)
    tables = []
    header = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    for label, block in record.blocks.items():
        rows = []
        for shown, position in block:
            if record.names[position] in record.added:
                continue
            row = estimates[record.names[position]]
            held = record.held.get(record.names[position])
            numbers = [row.estimate, row.conf_low, row.conf_high, row.std_error]
            estimate, low, high, error = format_together(numbers, DECIMALS)
            rows.append(
                [
                    shown,
                    estimate,
                    f"({held})" if held else error,
                    "" if row.statistic != row.statistic else f"{row.statistic:.3f}",
                    format_pvalue(row.pvalue),
                    low,
                    high,
                ]
            )
        is_system = record.names[block[0][1]] != block[0][0] or not label
        tables.append(Table(rows, [(label or "Named parameters") * is_system, *header]))
    return tables


def _diagnostics(record: Record, test: HypothesisTest | str) -> Table:
    if isinstance(test, str):
        verdict = f"not available. {test}"
    elif _is_exactly_identified(test):
        verdict = test.note
    else:
        given = "instruments" if record.endogenous else "conditioning variables"
        where = " at the KMD estimate" if record.kernel is None else ""
        verdict = (
            f"p = {test.pvalue:.3g} ({test.method} test{where}). The null is that the error has "
            f"mean zero at every value of the {given}"
        )
        verdict = f"{verdict}. {test.note}".strip()
    rows = [("Specification test:", verdict)]
    strengths = {"Strength (F):": record.strength, "Excluded alone (F):": record.excluded_strength}
    for label, by_name in strengths.items():
        if by_name:
            each = (f"{name} {format_strength(value)}" for name, value in by_name.items())
            rows.append((label, ", ".join(each)))
    return Table(rows)


def summarise(
    record: Record,
    frame: pd.DataFrame,
    test: HypothesisTest | str,
    use_t: bool,
    alpha: float,
    title: str | None,
) -> Summary:
    """``frame`` holds the coefficients; ``test`` is the default test or why there is none."""
    coefficients = _coefficients(record, frame, use_t, alpha)
    parts = [_top(record, test), _description(record), *coefficients, _diagnostics(record, test)]
    notes = [f"[{number}] {note}" for number, note in enumerate(record.notes, start=1)]
    return Summary(title or record.title, parts, notes, record.alerts)
