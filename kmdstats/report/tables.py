"""Coefficient tables, and the extra rows for other packages' regression tables."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.record import Record
from kmdstats.report.render import Summary, Table, format_pvalue, format_strength, format_together


def tidy(
    record: Record, errors: Array, statistics: Array, pvalues: Array, intervals: Array
) -> pd.DataFrame:
    """One row a parameter."""
    places = {
        j: (label or None, shown) for label, rows in record.blocks.items() for shown, j in rows
    }
    equations, terms = zip(*(places[j] for j in range(len(record.names))))
    columns = {
        "equation": equations,
        "term": terms,
        "estimate": record.params,
        "std_error": errors,
        "statistic": statistics,
        "pvalue": pvalues,
        "conf_low": intervals[:, 0],
        "conf_high": intervals[:, 1],
    }
    return pd.DataFrame(columns, index=record.names)


def rows_by_name(frame: pd.DataFrame) -> dict[str, SimpleNamespace]:
    """The rows of a `tidy` ``frame``. pandas' own ways to read them are slow."""
    columns = list(frame.columns)
    rows = frame.to_numpy(dtype=object).tolist()
    return {
        name: SimpleNamespace(**dict(zip(columns, row))) for name, row in zip(frame.index, rows)
    }


def by_equation(record: Record, frame: pd.DataFrame, digits: int) -> Summary:
    """Equations as rows and terms as columns; a system's named parameters go below."""

    def cells(position: int | None) -> tuple[str, str]:
        if position is None:
            return "", ""
        row = frame.iloc[position]
        held = record.held.get(record.names[position])
        estimate, error = format_together([row.estimate, row.std_error], digits)
        return estimate, f"({held or error})"

    blocks = {
        label: {term: j for term, j in rows if record.names[j] not in record.added}
        for label, rows in record.blocks.items()
        if label
    }
    terms = list(dict.fromkeys(term for block in blocks.values() for term in block))
    rows = []
    for label, block in blocks.items():
        estimates, errors = zip(*(cells(block.get(term)) for term in terms))
        rows += [[label, *estimates], ["", *errors]]
    parts = [Table(rows, ["", *terms])] if rows else []
    if named := [(f"{name}:", " ".join(cells(j))) for name, j in record.blocks.get("", [])]:
        parts.append(Table(named))
    note = f"Standard errors ({record.cov_description}) in parentheses; N = {record.sample.nobs:,}."
    return Summary(f"{record.estimator} estimates", parts, [note, *record.notes], record.alerts)


def _kernel_label(result: Any) -> str:
    kernel = result._record.kernel
    if not kernel:
        return ""
    return f"{kernel.label} (truncated)" if kernel.truncated else kernel.label


def _warning_label(result: Any) -> str:
    record = result._tested_record()
    if record.warnings:
        return ", ".join(record.warnings)
    return "see summary" if record.alerts else ""


def _ours(describe: Callable[[Any], str]) -> Callable[[Any], str]:
    return lambda result: (
        describe(result) if isinstance(getattr(result, "_record", None), Record) else ""
    )


#: The rows that readers want, as the ``info_dict`` of statsmodels' ``summary_col``.
TABLE_ROWS: dict[str, Callable[[Any], str]] = {
    "N": lambda result: f"{int(result.nobs):,}" if hasattr(result, "nobs") else "",
    "Estimator": _ours(lambda r: r._record.estimator),
    "Specification p-value": _ours(
        lambda r: format_pvalue(getattr(r._reported_test(), "pvalue", np.nan))
    ),
    "Strength": _ours(lambda r: format_strength(r.strength.min()) if len(r.strength) else ""),
    "Kernel": _ours(_kernel_label),
    "Fixed effects": _ours(lambda r: ", ".join(r._record.sample.absorbed)),
    "Warning": _ours(_warning_label),
}


class _ExtraRows(dict[str, list[str]]):
    """Rows without N, which can still be looked up, as in release 0.1."""

    def __init__(self, rows: dict[str, list[str]]) -> None:
        self._sizes = rows.pop("N", [])
        super().__init__(rows)

    def __missing__(self, label: str) -> list[str]:
        return {"N": self._sizes}[label]


def table_rows(results: Sequence[Any]) -> dict[str, list[str]]:
    """`TABLE_ROWS` evaluated on ``results``, without rows that would be empty.

    Pass it as maketables' ``custom_model_stats``, or each item to stargazer's ``add_line``.
    Both print N themselves, so it is left out.

    Parameters
    ----------
    results : sequence
        The table's columns. Results of other packages get blank cells.

    Returns
    -------
    dict
        For each label, a cell for each result.

    Examples
    --------
    >>> table_rows([res, res.efficient()])["Estimator"]
    ['KMD', 'Efficient KMD']
    """
    rows = {
        label: [describe(result) for result in results] for label, describe in TABLE_ROWS.items()
    }
    return _ExtraRows({label: cells for label, cells in rows.items() if any(cells)})


def _for_stargazer(result: Any) -> dict[str, Any]:
    intervals = result.conf_int()
    absent = ("r2_adj", "pseudo_r2", "f_p_value", "f_statistic", "resid_std_err")
    return {
        **dict.fromkeys(absent),
        "r2": getattr(result, "rsquared", None),
        "dependent_variable": ", ".join(result._record.outcomes),
        "cov_names": result.params.index.to_numpy(),
        "cov_values": result.params,
        "cov_std_err": result.bse,
        "p_values": result.pvalues,
        "conf_int_low_values": intervals[0],
        "conf_int_high_values": intervals[1],
        "degree_freedom": result.df_model,
        "degree_freedom_resid": result.df_resid,
        "nobs": result.nobs,
    }


def register_with_stargazer(results_class: type) -> None:
    """Teach stargazer about systems, whose residuals its own reader cannot add up.

    Importing it takes a second, so this waits until the user has.
    """
    if (translators := sys.modules.get("stargazer.translators")) is not None:
        translators.register_class(results_class, _for_stargazer)
