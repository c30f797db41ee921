"""The object that ``first_stage`` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
from kmdstats.report.render import Summary, Table, format_pvalue, format_strength, format_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: With more instruments than this, their coefficients are left to ``params``.
SHOWN_INSTRUMENTS = 12
#: A strength within this share of an F differs from it only by a small-sample factor.
SAME_F = 0.02
DECIMALS = 4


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
        regressor and then for each outcome, which is the reduced form. Dummies that the effects
        or other dummies span are left out, and are the references of the rest.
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
        record = self._record
        shown = Labels(labels, record.outcomes)
        parts = []
        notes = [f"Covariance: {record.cov_description}. N = {record.sample.nobs:,}."]
        if len(self._excluded) <= SHOWN_INSTRUMENTS:
            rows = []
            for name in self._excluded:
                pairs = zip(self.params.loc[name], self.bse.loc[name])
                estimates, errors = zip(*(format_together(pair, DECIMALS) for pair in pairs))
                rows += [[shown(name), *estimates], ["", *(f"({error})" for error in errors)]]
            parts.append(Table(rows, ["", *map(shown, self.params.columns)]))
            notes[0] = notes[0].replace("Covariance", "Standard errors in parentheses")
        else:
            notes.append(
                f"The coefficients of the {len(self._excluded):,} instruments are in params."
            )
        statistics = [[label, *cells] for label, cells in self._statistics().items() if any(cells)]
        parts.append(Table(statistics, ["", *map(shown, self.diagnostics.index)]))
        if len(self.diagnostics) > 1:
            joint = ", ".join(map(format_strength, np.ravel(self.kleibergen_paap)))
            parts.append(Table([("Kleibergen-Paap F:", joint or "not available")]))
        return Summary("First stage and reduced form", parts, notes + self._notes())

    def _statistics(self) -> dict[str, list[str]]:
        """The rows of diagnostics, without those that would repeat another."""
        table = {name: column.to_numpy() for name, column in self.diagnostics.items()}
        strength = table["strength"]
        repeats_f = np.isclose(strength, [table["F"], table["effective_F"]], rtol=SAME_F).any(0)
        has_curve = table["curved_r2"] > table["partial_r2"] + 10**-DECIMALS
        share = f"{{:.{DECIMALS}f}}".format
        rows: list[tuple[str, str, Callable[[float], str], Any]] = [
            ("Partial R-squared", "partial_r2", share, True),
            ("F", "F", format_strength, True),
            ("Effective F", "effective_F", format_strength, len(self._excluded) > 1),
            ("Conditional F", "conditional_F", format_strength, len(strength) > 1),
            (
                f"Strength (F) of {self._record.estimator}",
                "strength",
                format_strength,
                not repeats_f.all(),
            ),
            ("Partial R-squared with a curve", "curved_r2", share, has_curve.any()),
            ("Nonlinearity p-value", "curvature_pvalue", format_pvalue, True),
        ]
        return {
            label: list(map(formatted, table[column]))
            for label, column, formatted, is_shown in rows
            if is_shown
        }

    def _notes(self) -> list[str]:
        notes = []
        if len(self.diagnostics) == 1:
            also = "effective and " if len(self._excluded) == 1 else ""
            if self.diagnostics["F"].notna().all():
                notes.append(f"Here F is also the {also}Kleibergen-Paap F.")
        if self.diagnostics["F"].hasnans or self.diagnostics["conditional_F"].hasnans:
            notes.append(
                "An F is missing where its covariance is not positive definite. That happens with "
                "many instruments for the clusters, and with instruments that lie within a cluster "
                "or fit their rows exactly. A conditional F also needs an instrument a regressor."
            )
        if not self._panels:
            notes.append("Curves are sought only with the rows in memory.")
        return notes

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
