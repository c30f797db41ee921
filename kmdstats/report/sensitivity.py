"""The object that ``sensitivity`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from kmdstats.report.outcomes import PrintsAsSummary
from kmdstats.report.plots import plot_intervals
from kmdstats.report.render import Summary, Table, format_number, format_pvalue, format_strength

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _label(row: Any) -> str:
    return row.kernel if pd.isna(row.multiple) else f"{row.kernel}, {row.multiple:g} x"


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(PrintsAsSummary):
    """The outcome of `KMDResults.sensitivity`.

    Attributes
    ----------
    table : DataFrame
        A row for each ``kernel``, ``bandwidth`` and ``parameter``, with the bandwidth's
        ``multiple`` of the median, and that fit's ``estimate``, ``std_error``, ``strength``,
        ``spec_pvalue`` and any ``warning``.

    Examples
    --------
    >>> len(res.sensitivity().table)
    13
    """

    table: pd.DataFrame
    _critical: float

    def summary(self) -> Summary:
        """Tabulate each parameter's estimates.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> latex = res.sensitivity(bandwidths=[1]).summary().as_latex()
        """
        parts = []
        marks = {text: j + 1 for j, text in enumerate(filter(None, self.table["warning"].unique()))}
        for name, group in self.table.groupby("parameter", sort=False):
            rows = [
                [
                    _label(row) + (f" [{marks[row.warning]}]" if row.warning else ""),
                    format_number(row.estimate),
                    format_number(row.std_error),
                    format_strength(row.strength),
                    format_pvalue(row.spec_pvalue),
                ]
                for row in group.itertuples()
            ]
            parts.append(Table(rows, [str(name), "estimate", "std err", "strength", "spec. p"]))
        notes = []
        if self.table["multiple"].notna().any():
            notes.append("Bandwidths are multiples of the median.")
        notes += [f"[{mark}] Warning: {text}." for text, mark in marks.items()]
        return Summary("KMD estimates by kernel and bandwidth", parts, notes)

    def plot(self, ax: Any = None) -> Figure:
        """Draw each estimate with its 95% interval.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each parameter; by default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = res.sensitivity(bandwidths=[1]).plot()
        """
        intervals = {
            str(name): {
                _label(row): tuple(
                    row.estimate + side * self._critical * row.std_error for side in (0, -1, 1)
                )
                for row in group.itertuples()
            }
            for name, group in self.table.groupby("parameter", sort=False)
        }
        return plot_intervals(intervals, 0.05, ax)
