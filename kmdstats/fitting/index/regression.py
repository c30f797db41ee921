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
#: A band with fewer rows than this is widened, between these factors, to steady the Jacobian.
BAND_ROWS, WIDENING = 200, (1.5, 3.0)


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
    base, direction = model.base, direction / np.abs(direction).max()
    basis, triangle = model.factors
    own = np.linalg.solve(triangle, (model.weights * direction) @ basis)
    rest = base.weigh((direction - model.regressors @ own)[:, None])[:, 0]
    shares = np.append(
        own * column_norms(triangle),
        base.to_controls @ (rest @ base.annihilator.basis) / column_norms(base.to_controls.T),
    )
    names = np.array([*model.names, *controls])[np.abs(shares) > 1e-3]
    culprit = listing(names) if len(names) else "a combination of the absorbed effects"
    rows = np.flatnonzero(direction < -0.01)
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
    pooled, family = model.pooling(np.ones(len(model.names), dtype=bool)), model.family
    assert isinstance(family, Quantile)
    while (wider := wider / 4) > family.width:
        start = _solved(replace(pooled, family=replace(family, width=wider)), start)
    return _solved(pooled, start)


def _spread(residuals: Array) -> float:
    """The interquartile range, or the least wider one that is not zero."""
    ranges = (np.ptp(np.quantile(residuals, [tail, 1 - tail])) for tail in (0.25, 0.05, 0))
    return float(next(filter(None, ranges), 1.0))


def near_the_quantile(residuals: Array, weights: Array, level: float) -> Array:
    """The rows within Hall and Sheather's (1988) band around the residuals' quantile."""
    z, rows = ndtri(level), weights.sum() ** 2 / (weights @ weights)
    band = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / rows) ** (1 / 3)
    order = residuals.argsort()
    ranks = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    gaps = np.abs(ranks - level)
    return order[gaps <= max(min(band, 0.8 * level, 0.8 * (1 - level)), np.partition(gaps, 2)[2])]


def with_automatic_width(model: IndexModel, level: float) -> tuple[Quantile, Array]:
    """The family whose width follows the residuals' spread in that band, and a pilot index."""
    y, pooled = model.outcome, model.pooling(np.ones(len(model.names), dtype=bool))
    index = _projected(pooled, np.clip(y, *np.quantile(y, [0.05, 0.95])))  # safe from outliers
    wider = 4 * _spread(y - index)
    for _ in range(2):  # the second time from the residuals of a proper fit
        pilot = max(_spread(y - index) * len(y) ** (-1 / 3), wider / 1e3)
        index, wider = (
            quantile_regression(replace(model, family=Quantile(level, pilot, pilot)), index, wider),
            pilot,
        )
    near = (y - index)[near_the_quantile(y - index, model.weights, level)]
    # At a mass point the band has no width.
    width = float(
        max(np.ptp(near) / np.sqrt(12), pilot / 20) * np.clip(BAND_ROWS / len(near), *WIDENING)
    )
    return Quantile(level, width, width), index
