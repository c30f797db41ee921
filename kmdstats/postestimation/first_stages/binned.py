"""What the plot of a first stage shows: binned partialled data, its line and the learned curve."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced, side_by_side
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.flexible.subsample import spread_rows
from kmdstats.fitting.stages import Stage
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.transform import Transform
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
LOCAL_RANK = 1e-6

BINS = 20
GRID_POINTS = 60
MOST_PANELS = 4  # for one regressor; more instruments are shown through their linear fit
SMOOTHED_ROWS = 4_000
#: The edges of the bins come from this many rows, and their means from all.
SORTED_ROWS = 100_000


def _edges(axis: Array, weights: Array) -> tuple[Array, bool]:
    """What parts a sorted ``axis`` into bins of equal weight, and whether those are its values."""
    rounded = np.round(axis / (np.ptp(axis) or 1.0), TIE_DECIMALS)
    codes = np.cumsum(np.diff(rounded, prepend=rounded[0]) > 0)
    is_discrete = codes[-1] < BINS
    if not is_discrete:
        shares = np.bincount(codes, weights) / weights.sum()
        count = min(BINS, max(len(axis) // ROWS_PER_BIN, FEWEST_BINS))
        # Tied rows stay together, in the bin that holds the middle of their weight.
        codes = ((np.cumsum(shares) - shares / 2) * count).astype(int)[codes]
    lasts = np.flatnonzero(np.diff(codes))
    return (axis[lasts] + axis[lasts + 1]) / 2, is_discrete


def _bin_means(axis: Array, values: Array, weights: Array, edges: Array) -> tuple[Array, Array]:
    """The weighted means of the ``axis`` and of the ``values`` between the ``edges``."""
    counts = np.zeros(len(axis), dtype=np.uint8)
    for edge in edges:  # several times quicker than a search among so few
        counts += axis > edge
    bins = counts.astype(int)
    totals = np.bincount(bins, weights)
    return np.bincount(bins, weights * axis) / totals, np.bincount(bins, weights * values) / totals


def _reach(axis: Array, grid: Array, rank: int) -> Array:
    """How far from each ``grid`` point the sorted ``axis`` has ``rank`` + 1 values."""
    lows = axis[: len(axis) - rank]
    highs = axis[rank:]
    # The nearest values are a run, whose middle is next to the point on one side or the other.
    after = np.searchsorted((lows + highs) / 2, grid)
    runs = np.clip([after - 1, after], 0, len(lows) - 1)
    return np.maximum(grid - lows[runs], highs[runs] - grid).min(axis=0)


def _local_line(axis: Array, values: Array, weights: Array, grid: Array) -> Array:
    """The local linear regression of the (n,) ``values`` on the sorted ``axis``, on the ``grid``.

    At c it is the a that minimises Σ wᵢ exp(−dᵢ² / 2h²) (vᵢ − a − b dᵢ)², with dᵢ the distance
    from c. Unlike a local mean, it reproduces a straight line.
    """
    axis, grid = ((each - grid[0]) / (np.ptp(grid) or 1.0) for each in (axis, grid))
    rank = int(np.clip(NEIGHBOURS, NEIGHBOUR_SHARE * len(axis), len(axis) - 1))
    widths = np.maximum(_reach(axis, grid, rank), NARROWEST_WINDOW)
    gaps = axis - grid[:, None]
    local = np.exp(gaps**2 * (-0.5 / widths**2)[:, None])
    total = local @ weights
    centres = local @ (weights * axis) / total
    np.subtract(axis, centres[:, None], out=gaps)
    tilted = local * gaps
    spreads = (tilted * gaps) @ weights / total
    slopes = tilted @ (weights * values) / np.where(spreads > LOCAL_RANK**2, spreads, np.inf)
    return (local @ (weights * values) + slopes * (grid - centres)) / total


def _points(axis: Array, values: Array, curve: Array, weights: Array, rows: Array) -> list[Array]:
    """The arrays of a `StagePanel`, from partialled columns of which ``rows`` are sorted."""
    # The extremes bring in even a rare dummy's ones.
    extremes = np.setdiff1d([axis.argmin(), axis.argmax()], rows, assume_unique=True)
    sampled = np.append(rows, extremes)
    order = sampled[axis[sampled].argsort()]
    edges, is_discrete = _edges(axis[order], weights[order])
    centres, means = _bin_means(axis, values, weights, edges)
    if is_discrete:
        grid, smooth = _bin_means(axis, curve, weights, edges)
    else:
        grid = np.linspace(centres[0], centres[-1], GRID_POINTS)
        some = order[evenly_spaced(len(order), SMOOTHED_ROWS)]
        smooth = _local_line(axis[some], curve[some], weights[some], grid)
        # A local line would run off in a gap between the rows, so a straight one crosses it.
        is_near = _reach(axis[some], grid, 0) <= grid[1] - grid[0]
        is_near[[0, -1]] = True
        smooth = np.interp(grid, grid[is_near], smooth[is_near]).clip(curve.min(), curve.max())
    weighted = weights * axis
    slope = weighted @ values / (weighted @ axis or 1.0)
    return [centres, means, grid, slope * grid, smooth]


def stage_panels(
    stage: Stage, instruments: dict[str, Array], linear: Array, fitted: Array
) -> list[StagePanel]:
    """A panel for each regressor and excluded instrument, net of the other instruments.

    ``linear`` and ``fitted`` are the linear and the learned fit of each regressor. Without dense
    ``instruments``, or with many, the axis is the linear fit.
    """
    is_net = len(instruments) - ("Intercept" in instruments) > 1 or stage.dataset.transform.partials
    suffix = ", partialled" if is_net else ""
    transform = stage.transform
    plain = Transform.of(None, (), len(fitted))
    weights = transform.weights
    rows = spread_rows(plain, SORTED_ROWS)
    excluded = {name: z for name, z in instruments.items() if name not in stage.exogenous}
    has_own_axes = 0 < len(excluded) <= MOST_PANELS
    if has_own_axes:
        named = excluded
        axes = transform(side_by_side(list(excluded.values())))
    panels = []
    for j, (regressor, x) in enumerate(stage.endogenous.items()):
        if not has_own_axes:
            axes = linear[:, [j]]
            named = {"the instruments' linear fit": transform.unweigh(axes)[:, 0]}
        for place, (label, z) in enumerate(named.items()):
            others = independent_span(np.delete(axes, place, axis=1), plain)
            columns = side_by_side([axes[:, place], stage.net[:, j], fitted[:, j]])
            axis, values, curve = transform.unweigh(Annihilator(others)(columns)).T
            centres, means, grid, line, smooth = _points(axis, values, curve, weights, rows)
            # Partialling removed the means; adding them back keeps the axes in the data's range.
            z0 = weights @ (z - axis) / weights.sum()
            x0 = weights @ (x - values) / weights.sum()
            shifted = (centres + z0, means + x0, grid + z0, line + x0, smooth + x0)
            panels.append(StagePanel(regressor + suffix, label + suffix, *shifted))
    return panels
