"""Figures, drawn from finished numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, require_extra
from kmdstats.report.band import Band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK = "#16365c"
ACCENT = "#b5451b"
GREY = "0.6"
#: A colour, a marker and a line for each estimator, which also differ in print without colour.
STYLES = {
    "2sls": (INK, "o", "-"),
    "efficient": (ACCENT, "s", "--"),
    "kmd": ("#3f8f6b", "^", "-."),
    "ols": (GREY, "D", ":"),
}
SPARE_STYLES = [("#c9962c", "v", "--"), ("#7a5195", "P", "-."), ("#4ba3c7", "X", ":")]
#: Values that span more than this ratio would hide the minimum on a linear axis.
LOG_AXIS_RATIO = 1e3


@dataclass(frozen=True)
class Curves:
    """A (grid, q) ``band`` along a variable; ``labels`` names its levels, if any."""

    variable: str
    equations: list[str]
    grid: Array
    band: Band
    points: tuple[Array, Array] | None
    labels: list[str]
    discrete: bool


def plain_text(name: str) -> str:
    """Escape dollar signs, which matplotlib would read as the start of mathematics."""
    return name.replace("$", r"\$")


def styles_for(estimators: list[str]) -> list[tuple[str, str, str]]:
    """An estimator looks the same in every comparison; alone, it is drawn in ink."""
    if len(estimators) == 1:
        return [STYLES["2sls"]]
    spare = cycle(SPARE_STYLES)
    return [STYLES.get(name) or next(spare) for name in estimators]


def panels(ax: Any, count: int) -> tuple[Figure, list[Any]]:
    """Return a figure and ``count`` axes: the user's ``ax``, or a new grid of them."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise OptionError(f"This plot has {count} panels. Pass that many axes as ax, or none.")
        return axes[0].figure, axes[:count]
    pyplot = require_extra("matplotlib.pyplot", "plot")
    columns = count if count <= 3 else min(math.ceil(count / 2), 4)
    rows = math.ceil(count / columns)
    size = (5.5, 3.6) if count == 1 else (3.0 * columns, 2.7 * rows)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def _draw_curves(
    curves: Curves, critical: float, alpha: float, label: str, ax: Any
) -> tuple[Figure, list[Any]]:
    figure, axes = panels(ax, len(curves.equations))
    band = f"{100 * (1 - alpha):g}% band"
    lines = (curves.band.at(multiple).T for multiple in (0, -critical, critical))
    for panel, mean, low, high in zip(axes, *lines):
        if curves.discrete:
            margin = [mean - low, high - mean]
            panel.errorbar(
                curves.grid, mean, margin, fmt="o", color=INK, capsize=3, label=f"{label}, {band}"
            )
            panel.set_xticks(curves.grid, [plain_text(name) for name in curves.labels] or None)
            panel.margins(x=0.15)
        else:
            panel.plot(curves.grid, mean, color=INK, linewidth=1.6, label=label)
            panel.fill_between(
                curves.grid,
                low,
                high,
                color=INK,
                alpha=0.22,
                linewidth=0,
                label=band,
            )
        panel.set_xlabel(plain_text(curves.variable))
    axes[0].legend(frameon=False, fontsize="small")
    return figure, axes


def plot_fit(curves: Curves, critical: float, alpha: float, ax: Any) -> Figure:
    figure, axes = _draw_curves(curves, critical, alpha, "fitted", ax)
    assert curves.points is not None
    values, outcomes = curves.points
    for panel, name, outcome in zip(axes, curves.equations, outcomes.T):
        panel.scatter(
            values, outcome, s=5, color=GREY, alpha=0.45, linewidths=0, zorder=0, rasterized=True
        )
        panel.set_ylabel(plain_text(name))
    return figure


def plot_misfit(curves: Curves, critical: float, alpha: float, ax: Any) -> Figure:
    figure, axes = _draw_curves(curves, critical, alpha, "smoothed residual", ax)
    for panel, name in zip(axes, curves.equations):
        panel.axhline(0, color=ACCENT, linewidth=0.9, linestyle="--")
        panel.set_ylabel(f"mean residual, {plain_text(name)}")
    return figure


def plot_objective(name: str, estimate: float, grid: Array, values: Array, ax: Any) -> Figure:
    figure, (panel,) = panels(ax, 1)
    panel.plot(grid, values[:, 0], color=INK, label="V-statistic")
    if np.isfinite(values[:, 1]).any():
        panel.plot(grid, values[:, 1], color=ACCENT, linestyle="--", label="U-statistic")
    panel.axvline(estimate, color=GREY, linestyle=":", label="estimate")
    lowest = np.nanmin(values[:, 0])
    if np.nanmax(values) > LOG_AXIS_RATIO * lowest > 0:
        panel.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(lowest)))
    panel.set(xlabel=plain_text(name), ylabel="profiled objective")
    panel.legend(frameon=False, fontsize="small")
    return figure


def plot_null(draws: Array, statistic: float, critical: float, pvalue: float, ax: Any) -> Figure:
    figure, (panel,) = panels(ax, 1)
    panel.hist(draws, bins=40, density=True, color=INK, alpha=0.35, label="null distribution")
    if np.isfinite(critical):
        panel.axvline(critical, color=INK, linestyle=":", label="5% critical value")
    panel.axvline(statistic, color=ACCENT, label=f"statistic (p = {pvalue:.3g})")
    panel.set(xlabel="test statistic", ylabel="density")
    panel.legend(frameon=False, fontsize="small")
    return figure


def plot_pvalues(
    name: str, estimate: float, grid: Array, pvalues: Array, alpha: float, ax: Any
) -> Figure:
    figure, (panel,) = panels(ax, 1)
    panel.plot(grid, pvalues, color=INK, label="p-value")
    label = f"{100 * (1 - alpha):g}% set"
    panel.fill_between(
        grid, pvalues, where=pvalues > alpha, color=INK, alpha=0.22, linewidth=0, label=label
    )
    panel.axhline(alpha, color=ACCENT, linewidth=0.9, linestyle="--", label=f"level {alpha:g}")
    panel.axvline(estimate, color=GREY, linestyle=":", label="estimate")
    panel.set(xlabel=plain_text(name), ylabel="weak-instrument-robust p-value", ylim=(0, 1.02))
    panel.legend(frameon=False, fontsize="small")
    return figure


def plot_intervals(
    intervals: dict[str, dict[str, tuple[float, ...]]], alpha: float, ax: Any
) -> Figure:
    """A panel for each parameter, with an estimate, a low and a high end in each labelled row."""
    figure, axes = panels(ax, len(intervals))
    for panel, (name, rows) in zip(axes, intervals.items()):
        estimates, low, high = np.transpose(list(rows.values()))
        places = -np.arange(len(rows))
        panel.errorbar(estimates, places, None, [estimates - low, high - estimates], "o", color=INK)
        panel.set_yticks(places, [plain_text(label) for label in rows])
        panel.set_xlabel(f"{plain_text(name)}, {100 * (1 - alpha):g}% interval")
        panel.margins(y=0.5 / len(rows))
        if np.nanmin(low) < 0 < np.nanmax(high):
            panel.axvline(0, color=GREY, linewidth=0.9, linestyle=":")
    return figure
