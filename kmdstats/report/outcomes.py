"""The objects that tests, confidence sets and predictions return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.errors import UnsupportedError
from kmdstats.report import plots
from kmdstats.report.render import Summary, Table, format_pvalue

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPECIFICATION = (
    "Specification test",
    "the residuals have mean zero given the conditioning variables",
)


class PrintsAsSummary:
    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(PrintsAsSummary):
    """The outcome of ``spec_test`` or ``weak_iv_test``.

    Attributes
    ----------
    title, null, method : str
        The test, its null hypothesis, and how the p-value was found.
    statistic, pvalue : float
        Both are NaN, and ``note`` says why, when there is nothing to test.
    critical_values : dict
        By level: 0.10, 0.05 and 0.01.
    null_distribution : ndarray
        Draws of the statistic under the null.
    components : dict
        For the adaptive test, each kernel's own p-value, strongest first.
    equation : str or None
        For the adaptive test of a system, where the strongest kernel sees most.
    """

    title: str
    null: str
    method: str
    statistic: float
    pvalue: float
    critical_values: dict[float, float]
    null_distribution: Array
    components: dict[str, float] = field(default_factory=dict)
    equation: str | None = None
    note: str = ""

    @classmethod
    def _of(cls, heading: tuple[str, str], method: str, found: Any, **more: Any) -> HypothesisTest:
        """From a computed test, or from the reason why the model restricts nothing."""
        if isinstance(found, str):
            note = f"Nothing to test: {found}."
            return cls(*heading, method, np.nan, np.nan, {}, np.empty(0), note=note)
        numbers = (found.statistic, found.pvalue, found.critical_values, found.null_distribution)
        return cls(*heading, method, *numbers, components=found.components, **more)

    @property
    def driver(self) -> str | None:
        """For the adaptive test, the variable or scale with the strongest evidence."""
        return next(iter(self.components), None)

    def summary(self) -> Summary:
        """The test as a table."""
        rows = [("Null hypothesis:", self.null)]
        if not np.isnan(self.pvalue):
            draws = "" if self.method == "spectral" else f", {len(self.null_distribution):,} draws"
            critical = (
                f"{value:.4g} at {size:.0%}" for size, value in self.critical_values.items()
            )
            rows += [
                ("Method:", self.method + draws),
                ("Statistic:", f"{self.statistic:.6g}"),
                ("P-value:", f"{self.pvalue:.3g}"),
                ("Critical values:", ", ".join(critical)),
            ]
        parts = [Table(rows)]
        if self.driver:
            where = f", in equation {self.equation}" if self.equation else ""
            rows.append(("Strongest evidence:", self.driver + where))
            each = [(name, format_pvalue(value)) for name, value in self.components.items()]
            parts.append(Table(each, ["Kernel", "unadjusted p-value"]))
        return Summary(self.title, parts, [self.note] if self.note else [])

    def plot(self, ax: Any = None) -> Figure:
        """The null distribution, with the statistic and the 5% critical value marked."""
        if np.isnan(self.pvalue):
            raise UnsupportedError(self.note)
        critical = self.critical_values[0.05]
        return plots.plot_null(self.null_distribution, self.statistic, critical, self.pvalue, ax)


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet(PrintsAsSummary):
    """A weak-instrument-robust confidence set; ``value in the_set`` tests membership.

    Attributes
    ----------
    intervals : list of (low, high)
        In order, with infinite ends where unbounded; empty if every value is rejected.
    grid, pvalues : ndarray
        The p-value curve.
    """

    parameter: str
    alpha: float
    intervals: list[tuple[float, float]]
    estimate: float
    grid: Array
    pvalues: Array
    note: str = ""

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def summary(self) -> Summary:
        """The set as a table, saying when it is empty, unbounded or split."""
        pieces = [
            f"{'(' if np.isinf(low) else '['}{low:.4g}, {high:.4g}{')' if np.isinf(high) else ']'}"
            for low, high in self.intervals
        ]
        notes = [self.note] if self.note else []
        if not pieces:
            notes.append("The set is empty: no value fits the data, so the model is rejected.")
        if np.isinf(self.intervals).any():
            notes.append("The set is unbounded: the instruments do not rule out extreme values.")
        if len(pieces) > 1:
            notes.append(f"The set is split into {len(pieces)} pieces.")
        rows = [
            ("Parameter:", self.parameter),
            (f"{100 * (1 - self.alpha):g}% set:", " or ".join(pieces) or "empty"),
        ]
        return Summary("Weak-instrument-robust confidence set", [Table(rows)], notes)

    def plot(self, ax: Any = None) -> Figure:
        """The p-value curve, with the set shaded."""
        return plots.plot_pvalues(
            self.parameter, self.estimate, self.grid, self.pvalues, self.alpha, ax
        )


def labelled(values: Array, index: pd.Index, equations: Sequence[str] | None) -> Any:
    """(n, q) values as a Series, or for a system as a data frame."""
    if equations is None:
        return pd.Series(values[:, 0], index=index)
    return pd.DataFrame(values, index=index, columns=list(equations))


class Prediction:
    """The outcome of ``get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : Series, or DataFrame with a column an equation
    """

    def __init__(self, means: Any, errors: Any, critical: Callable[[float], float]) -> None:
        self.predicted_mean, self.se_mean, self._critical = means, errors, critical

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """mean, mean_se, mean_ci_lower and mean_ci_upper; for a system, under each equation."""
        mean, margin = self.predicted_mean, self._critical(alpha) * self.se_mean
        parts = {
            "mean": mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": mean - margin,
            "mean_ci_upper": mean + margin,
        }
        frame = pd.concat(parts, axis=1)
        return frame.swaplevel(axis=1)[list(mean.columns)] if mean.ndim == 2 else frame

    def conf_int(self, alpha: float = 0.05) -> Array:
        """(n, 2) pointwise intervals for the mean, or (n, q, 2) for a system."""
        mean, margin = self.predicted_mean, self._critical(alpha) * self.se_mean
        return np.stack([mean - margin, mean + margin], axis=-1)
