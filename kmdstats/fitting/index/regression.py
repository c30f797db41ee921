"""The fit that treats every regressor as exogenous: Poisson, gamma or quantile regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from kmdstats._utils.arrays import Array, column_norms
from kmdstats.errors import IdentificationError, listing
from kmdstats.fitting.index.model import IndexModel, UnboundedError
from kmdstats.residuals.families import Quantile

#: Newton steps for a fit that may start far from its solution.
PATIENT_STEPS = 300
#: A band is widened by this number over its count of rows, to steady the Jacobian.
BAND_ROWS = 200
#: The least and the greatest factor by which it is widened.
WIDENING = (1.5, 3.0)
#: A column is named as separating if it carries more than this much of the direction.
INVOLVED = 1e-3
#: A row is separated if its index falls by more than this share of the largest change.
SEPARATED = 0.01
#: The band covers at most this share of the way to either end of the distribution.
BAND_INSIDE = 0.8
#: A pilot width is at most this many times narrower than the one before it.
MAX_NARROWING = 1e3
#: A band without width counts as this many times narrower than the pilot.
MASS_POINT_NARROWING = 20


def _projected(model: IndexModel, values: Array) -> Array:
    """The offset, plus the least-squares fit on W of what it leaves of ``values``."""
    return values - model.base.unweigh(model.base((values - model.offset)[:, None]))[:, 0]


def _solved(model: IndexModel, start: Array) -> Array:
    if (index := model.solved(start, steps=PATIENT_STEPS)) is None:
        raise IdentificationError(
            "The index could not be fitted even with every regressor taken as exogenous. Look for "
            "extreme values, and for dummies or effects with few rows or mostly zero outcomes."
        )
    return index


def _separation(model: IndexModel, controls: list[str], direction: Array) -> IdentificationError:
    """Return the error that names the columns and rows along a separating ``direction``."""
    base = model.base
    direction = direction / np.abs(direction).max()
    basis, triangle = model.factors
    coefficients = np.linalg.solve(triangle, (model.weights * direction) @ basis)
    rest = base.weigh((direction - model.regressors @ coefficients)[:, None])[:, 0]
    shares = np.append(
        coefficients * column_norms(triangle),
        base.to_controls @ (rest @ base.annihilator.basis) / column_norms(base.to_controls.T),
    )
    names = np.array([*model.names, *controls])[np.abs(shares) > INVOLVED]
    culprit = listing(names) if len(names) else "a combination of the absorbed effects"
    rows = np.flatnonzero(direction < -SEPARATED)
    return IdentificationError(
        f"Separation: {culprit} picks out {len(rows):,} rows whose outcomes are all zero (numbers "
        f"{', '.join(map(str, rows[:5]))} among the rows used, from 0), so a coefficient would be "
        "infinite. Drop those rows, or merge their level with another."
    )


def mean_regression(model: IndexModel, controls: list[str]) -> Array:
    """The index of the family's own regression; ``controls`` names W's columns for an error."""
    pooled = model.pooling(np.ones(len(model.names), dtype=bool))
    index = _projected(pooled, model.family.start(model.outcome))
    try:
        if pilot := model.family.pilot():
            index = _solved(replace(pooled, family=pilot), index)
        return _solved(pooled, index)
    except UnboundedError as unbounded:
        raise _separation(model, controls, unbounded.direction) from None


def quantile_regression(model: IndexModel, start: Array, wider: float) -> Array:
    """The index of smoothed quantile regression, from a ``start`` that suits a ``wider`` width."""
    pooled = model.pooling(np.ones(len(model.names), dtype=bool))
    family = model.family
    assert isinstance(family, Quantile)
    while (wider := wider / 4) > family.width:
        start = _solved(replace(pooled, family=replace(family, width=wider)), start)
    return _solved(pooled, start)


def _spread(residuals: Array) -> float:
    """The interquartile range, or the least wider one that is not zero."""
    ranges = (np.ptp(np.quantile(residuals, [tail, 1 - tail])) for tail in (0.25, 0.05, 0))
    return float(next(filter(None, ranges), 1.0))


def near_the_quantile(residuals: Array, weights: Array, level: float) -> Array:
    """The rows within Hall and Sheather's (1988) band around the residuals' quantile.

    For the level τ and z = Φ⁻¹(τ), the band holds the ranks within (1.96² × 1.5 φ(z)² / (2z² + 1) /
    n)^(1/3) of τ, and at least three rows. Here n is the effective number of rows, (Σw)² / Σw².
    """
    z = ndtri(level)
    rows = weights.sum() ** 2 / (weights @ weights)
    band = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / rows) ** (1 / 3)
    order = residuals.argsort()
    ranks = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    gaps = np.abs(ranks - level)
    band = min(band, BAND_INSIDE * level, BAND_INSIDE * (1 - level))
    third_nearest = np.partition(gaps, 2)[2]
    return order[gaps <= max(band, third_nearest)]


def with_automatic_width(model: IndexModel, level: float) -> tuple[Quantile, Array]:
    """The family whose width follows the residuals' spread in that band, and a pilot index."""
    y = model.outcome
    pooled = model.pooling(np.ones(len(model.names), dtype=bool))
    index = _projected(pooled, np.clip(y, *np.quantile(y, [0.05, 0.95])))  # safe from outliers
    wider = 4 * _spread(y - index)
    for _ in range(2):  # the second time from the residuals of a proper fit
        pilot = max(_spread(y - index) * len(y) ** (-1 / 3), wider / MAX_NARROWING)
        index = quantile_regression(
            replace(model, family=Quantile(level, pilot, pilot)), index, wider
        )
        wider = pilot
    near = (y - index)[near_the_quantile(y - index, model.weights, level)]
    # At a mass point the band has no width.
    width = float(
        max(np.ptp(near) / np.sqrt(12), pilot / MASS_POINT_NARROWING)
        * np.clip(BAND_ROWS / len(near), *WIDENING)
    )
    return Quantile(level, width, width), index
