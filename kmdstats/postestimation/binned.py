"""What the plot of a first stage shows: binned partialled data, its line and the learned curve."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced, side_by_side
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
SMOOTHED_ROWS = 20_000


def _bins(axis: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted means in bins of equal weight, or at each value where there are few."""
    distinct, codes = np.unique(
        np.round(axis / (np.ptp(axis) or 1.0), TIE_DECIMALS), return_inverse=True
    )
    if len(distinct) > BINS:
        shares = np.bincount(codes, weights) / weights.sum()
        count = min(BINS, max(len(axis) // ROWS_PER_BIN, FEWEST_BINS))
        # Tied rows stay together, in the bin that holds the middle of their weight.
        bins = ((np.cumsum(shares) - shares / 2) * count).astype(int)
        codes = np.unique(bins, return_inverse=True)[1][codes]
    totals = np.bincount(codes, weights)
    centres = np.bincount(codes, weights * axis) / totals
    means = np.bincount(codes, weights * values) / totals
    return centres, means


def _local_line(axis: Array, values: Array, weights: Array, grid: Array) -> Array:
    """The local linear regression of the (n,) ``values`` on ``axis``, at each ``grid`` point.

    At c it is the a that minimises Σ wᵢ exp(−dᵢ² / 2h²) (vᵢ − a − b dᵢ)², with dᵢ the distance
    from c. Unlike a local mean, it reproduces a straight line.
    """
    rows = axis.argsort()[evenly_spaced(len(axis), SMOOTHED_ROWS)]
    axis = axis[rows]
    values = values[rows]
    weights = weights[rows]
    smooth_values = []
    for centre in grid:
        gaps = (axis - centre) / (np.ptp(grid) or 1.0)
        share = np.clip(NEIGHBOURS / len(gaps), NEIGHBOUR_SHARE, 1)
        width = max(NARROWEST_WINDOW, np.quantile(np.abs(gaps), share))
        roots = np.sqrt(weights) * np.exp(-0.25 * (gaps / width) ** 2)
        design = np.column_stack([roots, roots * gaps])
        smooth_values.append(np.linalg.lstsq(design, roots * values, rcond=LOCAL_RANK)[0][0])
    return np.array(smooth_values)


def stage_panels(
    stage: Stage, instruments: dict[str, Array], excluded: Array, fitted: Array
) -> list[StagePanel]:
    """A panel for each regressor and excluded instrument, net of the other instruments.

    ``excluded`` is their orthonormal basis, and ``fitted`` the learned fit of each regressor.
    """
    is_net = len(instruments) - ("Intercept" in instruments) > 1 or stage.dataset.transform.partials
    suffix = ", partialled" if is_net else ""
    transform = stage.transform
    n = len(fitted)
    panels = []
    excluded_columns = {name: z for name, z in instruments.items() if name not in stage.exogenous}
    weights = transform.weights
    for (regressor, x), learned in zip(stage.endogenous.items(), fitted.T):
        line = transform.unweigh(excluded @ (excluded.T @ transform(x[:, None])))[:, 0]
        axes = (
            excluded_columns
            if len(excluded_columns) <= MOST_PANELS
            else {"the instruments' linear fit": line}
        )
        for label, z in axes.items():
            others = side_by_side(
                [np.empty((n, 0)), *(c for name, c in axes.items() if name != label)]
            )
            net = transform.including(independent_span(others, transform))
            columns = np.column_stack([z, x, transform.unweigh(learned[:, None])])
            axis, values, curve = net.unweigh(net(columns)).T
            centres, means = _bins(axis, values, weights)
            grid = np.linspace(centres[0], centres[-1], 60)
            slope = (weights * axis) @ values / ((weights * axis) @ axis or 1.0)
            # Partialling removed the means; adding them back keeps the axes in the data's range.
            z0 = np.average(z - axis, weights=weights)
            x0 = np.average(x - values, weights=weights)
            smooth = _local_line(axis, curve, weights, grid)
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
