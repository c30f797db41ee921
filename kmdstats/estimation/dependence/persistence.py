"""What Bartlett's weights miss of a long memory, and the correction for it.

The scores are split into uncorrelated combinations with extreme first autocorrelations (Switzer
and Green's maximum autocorrelation factors). Each is taken to be AR(1). These combinations are the
same in any basis of the regressors, so sums, predictions and F statistics are too.
"""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one
from kmdstats.estimation.dependence.timeline import Timeline

#: Nearer to a unit root, the AR(1) formulas explode on sampling noise.
LARGEST_CORRELATION = 0.97
#: A variance is scaled up at most fivefold.
LEAST_SHARE = 0.2
#: Even at the largest correlation, nothing is left of the autocovariance beyond this lag.
LONGEST_MEMORY = 2_000
#: A combination of standardised scores that is shorter than this is rounding error.
NEGLIGIBLE = 1e-7


def _factors(series: Array, line: Timeline) -> tuple[Array, Array]:
    """The maximum autocorrelation factors of (periods, m) ``series`` with unit lengths.

    Returns the (m, r) coefficients that make r orthonormal factors, and their first
    autocorrelations, corrected for Kendall's small-sample bias of −(1 + 3ρ) / T.
    """
    _, lengths, directions = np.linalg.svd(np.linalg.qr(series, mode="r"), full_matrices=False)
    kept = lengths > NEGLIGIBLE
    whitening = directions[kept].T / lengths[kept]
    white = series @ whitening
    lagged = white[1:].T @ white[:-1]
    correlations, rotation = np.linalg.eigh((lagged + lagged.T) / 2)

    periods = line.occupied.sum()
    adjacent_pairs = max(np.count_nonzero(line.occupied[1:] & line.occupied[:-1]), 1)
    correlations *= periods / adjacent_pairs
    correlations += (1 + 3 * correlations) / periods
    return whitening @ rotation, np.clip(correlations, 0, LARGEST_CORRELATION)


def _standardised_series(scores: Array, line: Timeline) -> tuple[Array, Array]:
    """The scores summed at each place in time, over their lengths; and those lengths."""
    lengths = nonzero_or_one(column_norms(scores))
    return line.totals(scores / lengths), lengths


def _ar1_shortfall(correlations: Array, line: Timeline) -> Array:
    """For AR(1) scores with these ``correlations``, the true variance over Bartlett's on average.

    That estimate keeps the share Σ wₗpₗρˡ / Σ pₗρˡ − Σ wₗpₗ / T of the variance. Here wₗ is
    Bartlett's weight, pₗ = 2(1 − l / periods) counts the pairs l apart with p₀ = 1, and T is the
    number of places in time. The second term is what the fitted mean takes.
    """
    periods = line.periods_a_unit
    lags = np.arange(min(int(np.ceil(periods)), LONGEST_MEMORY + line.maxlags))
    pairs = np.where(lags, 2.0, 1.0) * (1 - lags / periods)
    tapered = pairs * np.maximum(1 - lags / (line.maxlags + 1), 0)
    powers = correlations[:, None] ** lags
    share = powers @ tapered / (powers @ pairs) - tapered.sum() / line.occupied.sum()
    return 1 / np.maximum(share, LEAST_SHARE)


def correction(scores: Array, leading: int, line: Timeline) -> Array:
    """The (m, m) matrix C for which Bartlett's estimate from (n, m) ``scores`` @ C is right.

    C stretches each factor by the root of its shortfall. The ``leading`` scores, which are the
    parameters' own, are factored first, and then what they leave of the controls' scores. So the
    parameters' covariance is the same whether effects are absorbed or entered as dummies.
    """
    series, lengths = _standardised_series(scores, line)
    m = len(lengths)
    stretch = np.eye(m)
    unexplained = np.eye(m)  # coefficients of what the factors so far leave of each score
    for block in (slice(0, leading), slice(leading, m)):
        if block.start == block.stop:
            continue
        mixing, correlations = _factors(series @ unexplained[:, block], line)
        coefficients = unexplained[:, block] @ mixing
        loadings = (series @ coefficients).T @ series
        gains = np.sqrt(_ar1_shortfall(correlations, line)) - 1
        stretch += (coefficients * gains) @ loadings
        unexplained -= coefficients @ loadings
    return stretch * lengths / lengths[:, None]


def chosen_lags(scores: Array, line: Timeline) -> int:
    """Andrews' (1991) rule for the most persistent factor, or more where lags are cheap."""
    series = _standardised_series(scores, line)[0]
    rho = _factors(series, line)[1].max(initial=0.0)
    points = int(line.occupied.sum())
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * points) ** (1 / 3)
    wanted = max(andrews, min(points / 50, np.sqrt(points)))
    return int(min(wanted, points / 5, 4 * line.periods_a_unit))
