"""The object that ``get_margeff`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError
from kmdstats.report.outcomes import PrintsAsSummary
from kmdstats.report.render import Summary, Table, format_number, format_pvalue


@dataclass(frozen=True, repr=False, eq=False)
class MarginalEffects(PrintsAsSummary):
    """The outcome of `KMDResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se, pvalues : ndarray
        An entry for each equation, level and point of ``at``.
    labels : list of str
        What each entry is.

    Examples
    --------
    >>> res.get_margeff("educ").margeff_se.round(3).tolist()
    [0.032]
    """

    margeff: Array
    margeff_se: Array
    labels: list[str]
    _method: str
    _notes: list[str]
    _distribution: Any

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values for an effect of zero."""
        errors = np.where(self.margeff_se > 0, self.margeff_se, np.nan)
        return 2 * self._distribution.sf(np.abs(self.margeff / errors))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give delta-method intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        ndarray
            A row for each effect, with its low and high end.

        Raises
        ------
        OptionError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> res.get_margeff("educ").conf_int().round(2).tolist()
        [[0.02, 0.15]]
        """
        if not 0 < alpha < 1:
            raise OptionError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        margins = np.outer(self.margeff_se, [-1, 1]) * self._distribution.isf(alpha / 2)
        return self.margeff[:, None] + margins

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Collect the effects in a data frame.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            With ``estimate``, ``std_error``, ``pvalue``, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> list(res.get_margeff("educ").summary_frame().index)
        ['educ']
        """
        values = np.column_stack(
            [self.margeff, self.margeff_se, self.pvalues, self.conf_int(alpha)]
        )
        return pd.DataFrame(
            values, self.labels, ["estimate", "std_error", "pvalue", "conf_low", "conf_high"]
        )

    def summary(self) -> Summary:
        """Tabulate the effects with 95% intervals.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> text = res.get_margeff("educ").summary().as_text()
        """
        rows = [
            [
                label,
                *map(format_number, row[:2]),
                format_pvalue(row[2]),
                *map(format_number, row[3:]),
            ]
            for label, row in zip(self.labels, self.summary_frame().to_numpy())
        ]
        header = ["", self._method, "std err", "p-value", "[0.025", "0.975]"]
        return Summary("Marginal effects", [Table(rows, header)], self._notes)
