"""The object that ``compare`` returns."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats.errors import OptionError, listing, quietly, suggestion
from kmdstats.formula.names import visible_names
from kmdstats.report.decomposition import Decomposition
from kmdstats.report.labels import Labels
from kmdstats.report.outcomes import ConfidenceSet, PrintsAsSummary
from kmdstats.report.plots import plot_intervals
from kmdstats.report.render import (
    Summary,
    Table,
    format_pvalue,
    format_set,
    format_strength,
    format_together,
)
from kmdstats.report.treatment_weights import TreatmentWeights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _star_levels(stars: Any) -> list[float]:
    """The p-values under which an estimate gets one more star, largest first."""
    if isinstance(stars, bool | np.bool_) or stars is None:
        return [0.1, 0.05, 0.01] if stars else []
    levels: list[Any] = list(stars) if isinstance(stars, list | tuple | np.ndarray) else [None]
    if len(levels) > 3 or not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise OptionError(f"stars must be True, False or up to three p-values, not {stars!r}.")
    return sorted(levels, reverse=True)


def _cells(row: pd.Series, digits: int, stars: list[float]) -> tuple[str, str]:
    """A row of ``summary_frame`` as its estimate with stars, and its error in parentheses."""
    estimate, error = format_together([row.estimate, row.std_error], digits)
    marks = "*" * sum(row.pvalue < level for level in stars)
    return estimate + marks, f"({error})" if error else ""


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(PrintsAsSummary):
    """The outcome of `KMDResults.compare`.

    Attributes
    ----------
    results : dict of KMDResults
        By the estimator's name. One that the model refuses is left out, and the summary says why.
    tests : DataFrame
        The ``statistic``, ``pvalue`` and ``df`` of five tests, missing where there is nothing to
        test: ``endogeneity`` (OLS against IV), ``curvature`` (KMD equals 2SLS), ``efficient``
        (the efficient estimator equals linear IV), ``hansen`` (the
        J of 2SLS) and ``specification`` (`KMDResults.spec_test`).

    Examples
    --------
    >>> list(res.compare().results)
    ['ols', '2sls', 'kmd', 'efficient']
    """

    results: dict[str, Any]
    tests: pd.DataFrame
    _instrumented: str
    _endogenous: list[str]
    _controls: set[str]
    _notes: list[str]

    @property
    def _first(self) -> Any:
        return next(iter(self.results.values()))

    @property
    def steps(self) -> pd.DataFrame:
        """The way from 2SLS to the efficient estimate of a linear model.

        The rows are 2SLS, leaving rows out, the curve and variance weights; with several endogenous
        parameters, those for each. Each has the ``estimate`` and ``std_error`` after that step, its
        ``change`` and the ``pvalue`` of the change, whether it was ``taken``, and the ``reason``.
        """
        efficient = self.results.get("efficient")
        if efficient is None:
            with quietly():
                efficient = self._first.efficient()
        return efficient._steps()

    def decompose(self, by: Any, bins: int = 5, param: str | None = None) -> Decomposition:
        """Set the estimators' weights and their groups' own estimates side by side.

        Parameters
        ----------
        by, bins, param
            As for `KMDResults.decompose`.

        Returns
        -------
        Decomposition
            Its summary says in which groups the weights differ most from those of 2SLS.

        Examples
        --------
        >>> list(res.compare(["2sls", "kmd"]).decompose("fatheduc").equality_test)
        ['2sls', 'kmd']
        """
        caller = visible_names(sys._getframe(1))
        parts = [each._decompose(by, bins, param, caller) for each in self.results.values()]
        return Decomposition._joined(parts)

    def treatment_weights(self, param: str | None = None) -> TreatmentWeights:
        """Set the estimators' weights on the steps of the treatment side by side.

        Parameters
        ----------
        param : str, optional
            As for `KMDResults.treatment_weights`.

        Returns
        -------
        TreatmentWeights
            With a column for each estimator.

        Examples
        --------
        >>> figure = res.compare().treatment_weights().plot()
        """
        parts = [each.treatment_weights(param) for each in self.results.values()]
        return TreatmentWeights._joined(parts)

    def _coefficients(
        self, labels: Labels, controls: bool, digits: int, stars: list[float]
    ) -> list[list[str]]:
        columns = [result.summary_frame() for result in self.results.values()]
        rows = []
        for name in sorted(self._first.params.index, key=lambda n: n not in self._endogenous):
            if (controls or name not in self._controls) and name not in self._first._record.added:
                estimates, errors = zip(
                    *(_cells(coefficients.loc[name], digits, stars) for coefficients in columns)
                )
                rows += [[labels(name), *estimates], ["", *errors]]
        return rows

    def _statistics(self, labels: Labels, controls: bool) -> list[list[str]]:
        sample = self._first._record.sample
        pvalues = self.tests["pvalue"].map(format_pvalue)
        tested = "kmd" if "kmd" in self.results else self._instrumented
        everywhere = {
            "N": f"{sample.nobs:,}",
            "Controls": "Yes" if self._controls and not controls else "",
            **{f"{labels(effect)} effects": "Yes" for effect in sample.absorbed},
            "Clusters": " x ".join(f"{count:,}" for count in sample.clusters),
        }
        rows = {label: dict.fromkeys(self.results, cell) for label, cell in everywhere.items()} | {
            "Strength (F)": {
                name: format_strength(r.strength.min()) for name, r in self.results.items()
            },
            "Endogeneity p-value": {self._instrumented: pvalues["endogeneity"]},
            "Hansen J p-value": {"2sls": pvalues["hansen"]},
            "Equals 2SLS p-value": {"kmd": pvalues["curvature"]},
            "Equals linear IV p-value": {"efficient": pvalues.get("efficient", "")},
            "Specification p-value": {tested: pvalues["specification"]},
        }
        return [
            [label, *(cells.get(name, "") for name in self.results)]
            for label, cells in rows.items()
            if any(cells.values())
        ]

    def _added(self, rows: Mapping[str, Mapping[str, Any]], digits: int) -> list[list[str]]:
        def shown(cell: Any) -> str:
            if isinstance(cell, ConfidenceSet):
                return format_set(cell.intervals, digits)
            return format_together([cell], digits)[0] if isinstance(cell, float) else str(cell)

        if not isinstance(rows, Mapping) or not all(
            isinstance(cells, Mapping) and set(cells) <= set(self.results)
            for cells in rows.values()
        ):
            raise OptionError(
                f"rows must be like {{'label': {{'kmd': cell}}}}, with cells for "
                f"{listing(self.results)}."
            )
        return [
            [str(label), *(shown(cells.get(name, "")) for name in self.results)]
            for label, cells in rows.items()
        ]

    def _footnotes(self, stars: list[float]) -> list[str]:
        records = {result._record.estimator: result._record for result in self.results.values()}
        kinds = "; ".join(dict.fromkeys(record.cov_description for record in records.values()))
        note = f"Standard errors in parentheses: {kinds}."
        if stars:
            keys = (f"{'*' * count} p < {level:g}" for count, level in enumerate(stars, start=1))
            note += f" {', '.join(keys)}."
        if self._first._record.sample.weighted:
            note += " Sampling weights are used."
        is_tested = self.tests["pvalue"].notna()
        if is_tested["endogeneity"]:
            note += (
                f" Endogeneity tests its column against {self.results['ols']._record.estimator}."
            )
        if is_tested.get("efficient", False):
            note += " Equals linear IV tests the efficient estimator's curve or weights."
        warned = []
        for result in self.results.values():
            record = result._tested_record(result._fit.default_test or "not run")
            if record.warnings:
                warned.append(f"Warning for {record.estimator}: {', '.join(record.warnings)}.")
        return [note, *warned, *self._notes]

    def summary(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        controls: bool = True,
        digits: int = 3,
        stars: bool | Sequence[float] = True,
        title: str | None = None,
        rows: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Summary:
        """Tabulate the estimators side by side, with the sample, the strength and the tests.

        Parameters
        ----------
        labels : dict, optional
            Names to print for parameters, absorbed effects and the outcome. A column's label also
            reaches its levels and interactions. Others are ignored, so one dict can serve a paper.
        controls : bool
            False hides the coefficients of ``controls=``, and adds a row that says so.
        digits : int
            The number of decimals. A number that would show too few digits gets more.
        stars : bool or sequence of float
            Whether to mark p-values under 0.1, 0.05 and 0.01, or up to three other levels.
        title : str, optional
            By default it names the outcome.
        rows : dict, optional
            Further rows by their label, each a dict of cells by estimator. A cell is text, a
            number or a `ConfidenceSet`.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Raises
        ------
        OptionError
            If ``labels`` is no dict, ``digits`` no whole number, or a cell has no estimator.

        Examples
        --------
        >>> table = res.compare().summary(labels={"educ": "Schooling"}, controls=False)
        >>> "Schooling" in table.as_latex()
        True
        """
        if type(digits) is not int or digits < 0:
            raise OptionError(f"digits must be a whole number, not {digits!r}.")
        outcomes = self._first._record.outcomes
        shown = Labels(labels, outcomes if self._first._fit.specification.is_system else ())
        levels = _star_levels(stars)
        coefficients = self._coefficients(shown, controls, digits, levels)
        table = Table(
            coefficients + self._statistics(shown, controls) + self._added(rows or {}, digits),
            ["", *(result._record.estimator for result in self.results.values())],
            rule=len(coefficients),
        )
        heading = title or f"Dependent variable: {', '.join(map(shown, outcomes))}"
        return Summary(heading, [table], self._footnotes(levels))

    def plot(self, param: str | None = None, *, ax: Any = None, alpha: float = 0.05) -> Figure:
        """Draw each estimator's estimate and interval.

        Parameters
        ----------
        param : str, optional
            By default each endogenous parameter gets a panel.
        ax : Axes or sequence of Axes, optional
            One for each panel; by default a new figure is made.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
            The matplotlib figure.

        Raises
        ------
        OptionError
            If ``param`` is no parameter.

        Examples
        --------
        >>> figure = res.compare().plot()
        """
        known = list(self._first.params.index)
        if param is not None and param not in known:
            raise OptionError(f"{param!r} is no parameter. {suggestion(param, known)}")
        names = (
            [param] if param else self._endogenous or [n for n in known if n not in self._controls]
        )
        intervals = {
            name: {
                r._record.estimator: (r.params[name], *r.conf_int(alpha).loc[name])
                for r in self.results.values()
            }
            for name in names
        }
        return plot_intervals(intervals, alpha, ax)
