"""The object that ``treatment_weights`` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats.report.outcomes import PrintsAsSummary
from kmdstats.report.plots import GREY, panels, plain_text, styles_for
from kmdstats.report.render import Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Steps:
    """One estimator's ``label``, and the ``table`` of its weights."""

    label: str
    table: pd.DataFrame

    @property
    def negative_share(self) -> float:
        weights = self.table.weight
        return float(weights[weights < 0].abs().sum() / weights.abs().sum())


@dataclass(frozen=True, repr=False, eq=False)
class TreatmentWeights(PrintsAsSummary):
    """The outcome of `KMDResults.treatment_weights`, or of `Comparison.treatment_weights`.

    Examples
    --------
    >>> print(res.treatment_weights().table.weight.sum().round(9))
    1.0
    """

    _steps: dict[str, Steps]
    _critical: float
    _notes: list[str]
    _is_comparison: bool = False

    @classmethod
    def _joined(cls, parts: Sequence[TreatmentWeights]) -> TreatmentWeights:
        steps = {name: each for part in parts for name, each in part._steps.items()}
        notes = list(dict.fromkeys(note for part in parts for note in part._notes))
        return replace(parts[0], _steps=steps, _notes=notes, _is_comparison=True)

    @property
    def table(self) -> pd.DataFrame:
        """By the value at the top of each step: its ``weight``, ``std_error`` and ``start``.

        In a comparison, those columns stand under each estimator's name.
        """
        tables = {name: each.table.copy() for name, each in self._steps.items()}
        return pd.concat(tables, axis=1) if self._is_comparison else next(iter(tables.values()))

    @property
    def negative_share(self) -> Any:
        """The negative weights' share of all absolute weights; in a comparison, a Series."""
        shares = {name: each.negative_share for name, each in self._steps.items()}
        return pd.Series(shares) if self._is_comparison else next(iter(shares.values()))

    def summary(self) -> Summary:
        """Tabulate the weight of each step.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> text = res.treatment_weights().summary().as_text()
        """
        every = list(self._steps.values())
        first = every[0].table
        steps = [f"{low:.5g} to {high:.5g}" for high, low in first.start.items()]
        columns = [
            [f"{round(w, 3) + 0:.3f} ({e:.3f})" for w, e in zip(t.weight, t.std_error)]
            for t in (each.table for each in every)
        ]
        rows = [list(row) for row in zip(steps, *columns)]
        rows.append(["Negative share", *(f"{each.negative_share:.3f}" for each in every)])
        table = Table(rows, [str(first.index.name), *(e.label for e in every)], rule=len(steps))
        note = (
            "The estimate averages the effects of these steps, each for those whom the instrument "
            "moves across it. A clearly negative weight means that it moves some the other way."
        )
        title = f"Weights on the steps of {first.index.name}"
        return Summary(title, [table], [note, *self._notes])

    def plot(self, ax: Any = None) -> Figure:
        """Draw the weights, and for one estimator a 95% band.

        Steps of unequal length are drawn equally wide, so that each one's area is its weight.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = res.treatment_weights().plot()
        """
        figure, (panel,) = panels(ax, 1)
        panel.use_sticky_edges = False
        first = next(iter(self._steps.values())).table
        values = np.append(first.start.iloc[0], first.index)
        is_even = np.allclose(np.diff(values), values[1] - values[0])
        edges = values if is_even else np.arange(len(values))
        for each, (colour, _, dashes) in zip(self._steps.values(), styles_for(list(self._steps))):
            weights = each.table.weight
            style = {"color": colour, "lw": 1.6, "ls": dashes, "label": each.label}
            panel.stairs(weights, edges, baseline=None, **style)
            if len(self._steps) == 1:
                margin = self._critical * each.table.std_error
                style = {"color": colour, "alpha": 0.2, "lw": 0, "label": "95% band"}
                panel.stairs(weights + margin, edges, baseline=weights - margin, fill=True, **style)
        panel.axhline(0, color=GREY, linewidth=0.8)
        if is_even:
            panel.locator_params(axis="x", integer=not (edges % 1).any())
        else:
            ticks = np.unique(np.linspace(0, len(values) - 1, 6).round().astype(int))
            panel.set_xticks(ticks, [f"{value:.3g}" for value in values[ticks]])
        scale = "" if is_even else ", in steps of unequal length"
        panel.set(xlabel=plain_text(str(first.index.name)) + scale, ylabel="weight of the step")
        panel.legend(frameon=False, fontsize="small")
        return figure
