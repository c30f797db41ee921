"""What the plot of a first stage shows: binned partialled data, its line and the learned curve."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced, renumbered, row_dots, side_by_side
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.stages import Stage
from kmdstats.report.first_stage import StagePanel

#: Positions that agree to this many decimals of their range differ only by rounding.
TIE_DECIMALS = 9
#: A small sample gets fewer bins, so that each mean has about this many rows.
ROWS_PER_BIN = 6
FEWEST_BINS = 3
#: The smoother's bandwidth is at least this share of the range. Where rows are sparse it widens
#: to reach the nearest few, and at least a share of all.
NARROWEST_WINDOW = 0.04
NEIGHBOURS = 15
NEIGHBOUR_SHARE = 0.05
#: A window whose rows are tied to this precision has no slope to estimate.
LOCAL_RANK = 1e-9

BINS = 20
MOST_PANELS = 4  # for one regressor; more instruments are shown through their linear fit
SMOOTHED_ROWS = 4_000


def _bins(axis: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted means along a sorted ``axis``: in bins of equal weight, or at its few values."""
    rounded = np.round(axis / (np.ptp(axis) or 1.0), TIE_DECIMALS)
    codes = np.cumsum(np.diff(rounded, prepend=rounded[0]) > 0)
    if codes[-1] >= BINS:
        shares = np.bincount(codes, weights) / weights.sum()
        count = min(BINS, max(len(axis) // ROWS_PER_BIN, FEWEST_BINS))
        # Tied rows stay together, in the bin that holds the middle of their weight.
        bins = ((np.cumsum(shares) - shares / 2) * count).astype(int)
        codes = renumbered(bins)[1][codes]
    totals = np.bincount(codes, weights)
    centres = np.bincount(codes, weights * axis) / totals
    means = np.bincount(codes, weights * values) / totals
    return centres, means


def _local_line(axis: Array, values: Array, weights: Array, grid: Array) -> Array:
    """The local linear regression of the (n,) ``values`` on ``axis``, at each ``grid`` point.

    At c it is the a that minimises Σ wᵢ exp(−dᵢ² / 2h²) (vᵢ − a − b dᵢ)², with dᵢ the distance
    from c. Unlike a local mean, it reproduces a straight line.
    """
    gaps = (axis - grid[:, None]) / (np.ptp(grid) or 1.0)
    rank = int(np.clip(NEIGHBOURS, NEIGHBOUR_SHARE * len(axis), len(axis) - 1))
    widths = np.maximum(np.partition(np.abs(gaps), rank, axis=1)[:, [rank]], NARROWEST_WINDOW)
    local = weights * np.exp(-0.5 * (gaps / widths) ** 2)
    local /= local.sum(axis=1, keepdims=True)
    centres = row_dots(local, gaps)
    gaps -= centres[:, None]
    spreads = row_dots(local, gaps**2)
    slopes = (local * gaps) @ values / np.where(spreads > LOCAL_RANK**2, spreads, np.inf)
    return local @ values - slopes * centres


def _stage_panels(
    stage: Stage, instruments: dict[str, Array], linear: Array, fitted: Array
) -> list[StagePanel]:
    """A panel for each regressor and excluded instrument, net of the other instruments.

    ``linear`` and ``fitted`` are the linear and the learned fit of each regressor. Without dense
    ``instruments``, or with many, the axis is the linear fit.
    """
    is_net = len(instruments) - ("Intercept" in instruments) > 1 or stage.dataset.transform.partials
    suffix = ", partialled" if is_net else ""
    transform = stage.transform
    n = len(fitted)
    panels = []
    excluded_columns = {name: z for name, z in instruments.items() if name not in stage.exogenous}
    weights = transform.weights
    lines = transform.unweigh(linear).T
    for (regressor, x), line, learned in zip(stage.endogenous.items(), lines, fitted.T):
        axes = (
            excluded_columns
            if 0 < len(excluded_columns) <= MOST_PANELS
            else {"the instruments' linear fit": line}
        )
        for label, z in axes.items():
            others = side_by_side(
                [np.empty((n, 0)), *(c for name, c in axes.items() if name != label)]
            )
            net = transform.including(independent_span(others, transform))
            columns = np.column_stack([z, x, transform.unweigh(learned[:, None])])
            axis, values, curve = net.unweigh(net(columns)).T
            order = axis.argsort()
            centres, means = _bins(axis[order], values[order], weights[order])
            grid = np.linspace(centres[0], centres[-1], 60)
            slope = (weights * axis) @ values / ((weights * axis) @ axis or 1.0)
            # Partialling removed the means; adding them back keeps the axes in the data's range.
            z0 = np.average(z - axis, weights=weights)
            x0 = np.average(x - values, weights=weights)
            rows = order[evenly_spaced(n, SMOOTHED_ROWS)]
            smooth = _local_line(axis[rows], curve[rows], weights[rows], grid)
            panels.append(
                StagePanel(
                    regressor + suffix,
                    label + suffix,
                    centres + z0,
                    means + x0,
                    grid + z0,
                    slope * grid + x0,
                    smooth + x0,
                )
            )
    return panels


class Panels:
    """The panels of some stages, which are made when first asked for, as sorting rows is slow."""

    def __init__(self) -> None:
        self._made: list[StagePanel] = []
        self._waiting: list[tuple[Stage, dict[str, Array], Array, Array]] = []

    def add(
        self, stage: Stage, instruments: dict[str, Array], linear: Array, fitted: Array
    ) -> None:
        """Take the arguments of `_stage_panels` for one more stage."""
        self._waiting.append((stage, instruments, linear, fitted))

    def __bool__(self) -> bool:
        return bool(self._made or self._waiting)

    def __iter__(self) -> Iterator[StagePanel]:
        while self._waiting:
            self._made += _stage_panels(*self._waiting[0])
            del self._waiting[0]
        return iter(self._made)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the panels and not the rows."""
        return list, (list(self),)
