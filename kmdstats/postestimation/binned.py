"""What the plot of a first stage shows: binned partialled data, its line and the learned curve."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced, side_by_side
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.stages import Stage
from kmdstats.report.first_stage import StagePanel

BINS = 20
MOST_PANELS = 4  # for one regressor; more instruments are shown through their linear fit
SMOOTHED_ROWS = 20_000


def _bins(axis: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted means in bins of equal weight, or at each value where there are few."""
    distinct, codes = np.unique(np.round(axis / (np.ptp(axis) or 1.0), 9), return_inverse=True)
    if len(distinct) > BINS:
        shares = np.bincount(codes, weights) / weights.sum()
        count = min(BINS, max(len(axis) // 6, 3))
        codes = np.unique(
            ((np.cumsum(shares) - shares / 2) * count).astype(int), return_inverse=True
        )[1][codes]
    totals = np.bincount(codes, weights)
    return np.bincount(codes, weights * axis) / totals, np.bincount(
        codes, weights * values
    ) / totals


def _local_line(axis: Array, values: Array, weights: Array, grid: Array) -> Array:
    """A local linear smooth, which leaves a line as it is."""
    rows = axis.argsort()[evenly_spaced(len(axis), SMOOTHED_ROWS)]
    axis, values, weights, found = axis[rows], values[rows], weights[rows], []
    for centre in grid:
        gaps = (axis - centre) / (np.ptp(grid) or 1.0)
        width = max(0.04, np.quantile(np.abs(gaps), np.clip(15 / len(gaps), 0.05, 1)))
        roots = np.sqrt(weights) * np.exp(-0.25 * (gaps / width) ** 2)
        design = np.column_stack([roots, roots * gaps])
        found.append(np.linalg.lstsq(design, roots * values, rcond=1e-9)[0][0])
    return np.array(found)


def stage_panels(
    stage: Stage, instruments: dict[str, Array], excluded: Array, fitted: Array
) -> list[StagePanel]:
    """A panel for each regressor and excluded instrument, net of the other instruments.

    ``excluded`` is their orthonormal basis, and ``fitted`` the learned fit of each regressor.
    """
    is_net = len(instruments) - ("Intercept" in instruments) > 1 or stage.dataset.transform.partials
    suffix = ", partialled" * bool(is_net)
    transform, n, panels = stage.transform, len(fitted), []
    own = {name: z for name, z in instruments.items() if name not in stage.exogenous}
    weights = transform.weights
    for (regressor, x), learned in zip(stage.endogenous.items(), fitted.T):
        line = transform.unweigh(excluded @ (excluded.T @ transform(x[:, None])))[:, 0]
        axes = own if len(own) <= MOST_PANELS else {"the instruments' linear fit": line}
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
            z0, x0 = (np.average(a - b, weights=weights) for a, b in [(z, axis), (x, values)])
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
