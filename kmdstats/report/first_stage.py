"""The object that ``first_stage`` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.errors import UnsupportedError
from kmdstats.record import Record
from kmdstats.report.labels import Labels
from kmdstats.report.outcomes import PrintsAsSummary
from kmdstats.report.plots import ACCENT, GREY, INK, panels, plain_text
from kmdstats.report.render import Summary, Table, format_number, format_pvalue, format_strength

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_INSTRUMENTS = 12
ROWS = {
    "partial_r2": ("Partial R-squared", "{:.4f}".format),
    "F": ("Robust F", format_strength),
    "effective_F": ("Effective F", format_strength),
    "conditional_F": ("Conditional F", format_strength),
    "strength": ("Strength of this fit", format_strength),
    "curved_r2": ("Partial R-squared with curves", "{:.4f}".format),
    "curvature_pvalue": ("Is linear p-value", format_pvalue),
}


@dataclass(frozen=True)
class StagePanel:
    """Bin means at ``centres``, and the ``line`` and the learned ``curve`` on a ``grid``."""

    regressor: str
    instrument: str
    centres: Array
    means: Array
    grid: Array
    line: Array
    curve: Array


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage(PrintsAsSummary):
    """The outcome of `KMDResults.first_stage`.

    Attributes
    ----------
    params, bse : DataFrame
        Least-squares coefficients and their standard errors, with a column for each endogenous
        regressor and then for each outcome, which is the reduced form.
    diagnostics : DataFrame
        A row for each endogenous regressor: ``partial_r2``; the robust ``F``; ``effective_F``
        (Montiel Olea and Pflueger); ``conditional_F`` (Sanderson and Windmeijer); the fit's own
        ``strength``; ``curved_r2``, the partial R² once a learned curve is added; and
        ``curvature_pvalue``, which tests that the first stage is linear.
    kleibergen_paap : float
        Their rank Wald F, with the small-sample factor of Stata's ivreg2. It is a Series by
        equation if the equations have different regressors.

    Examples
    --------
    >>> print(round(res.first_stage().params.loc["fatheduc", "educ"], 3))
    0.191
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    diagnostics: pd.DataFrame
    kleibergen_paap: Any
    _excluded: list[str]
    _panels: list[StagePanel]
    _record: Record

    def summary(self, *, labels: Mapping[str, str] | None = None) -> Summary:
        """Tabulate the excluded instruments' coefficients and the diagnostics.

        Parameters
        ----------
        labels : dict, optional
            Names to print for the instruments, regressors and outcomes. Others are ignored.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> latex = res.first_stage().summary().as_latex()
        """
        shown = Labels(labels, self._record.outcomes)
        rows = []
        record = self._record
        for name in self._excluded[:SHOWN_INSTRUMENTS]:
            rows.append([shown(name), *map(format_number, self.params.loc[name])])
            rows.append(["", *(f"({format_number(error)})" for error in self.bse.loc[name])])
        statistics = [
            [label, *map(show, self.diagnostics[key])] for key, (label, show) in ROWS.items()
        ]
        joint = ", ".join(map(format_strength, np.ravel(self.kleibergen_paap)))
        parts = [
            Table(rows, ["", *map(shown, self.params.columns)]),
            Table(statistics, ["", *map(shown, self.diagnostics.index)]),
            Table([("Kleibergen-Paap F:", joint or "not available")]),
        ]
        notes = [
            f"Standard errors in parentheses: {record.cov_description}. N = {record.sample.nobs:,}."
        ]
        if (hidden := len(self._excluded) - SHOWN_INSTRUMENTS) > 0:
            notes.append(f"The other {hidden:,} instruments are in params.")
        if self.diagnostics[["F", "conditional_F"]].isna().any(axis=None):
            notes.append(
                "An F is blank where instruments are too few, or too many for the clusters."
            )
        if not self._panels:
            notes.append("Curves are sought only with the rows in memory.")
        elif self.diagnostics["curvature_pvalue"].isna().any():
            notes.append("Whether it is linear has no test where the instruments are dummies.")
        return Summary("First stage and reduced form", parts, notes)

    def plot(self, ax: Any = None) -> Figure:
        """Draw binned data, the line that 2SLS uses, and the learned curve.

        There is a panel for each regressor and instrument, both net of the controls and the other
        instruments. More than four instruments are shown through their linear fit.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel; by default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Raises
        ------
        UnsupportedError
            After a fit on Dask.

        Examples
        --------
        >>> figure = res.first_stage().plot()
        """
        if not self._panels:
            raise UnsupportedError("The plot needs the rows in memory. Fit a sample of them.")
        figure, axes = panels(ax, len(self._panels))
        for panel, shown in zip(axes, self._panels):
            panel.plot(shown.centres, shown.means, "o", color=GREY, markersize=4, label="bin means")
            panel.plot(shown.grid, shown.line, "--", color=ACCENT, zorder=3, label="linear (2SLS)")
            panel.plot(shown.grid, shown.curve, color=INK, label="learned")
            panel.set(xlabel=plain_text(shown.instrument), ylabel=plain_text(shown.regressor))
        axes[0].legend(frameon=False, fontsize="small")
        return figure
