"""The estimators that the paper compares with, where they are not a KMD fit themselves."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import kmdstats
from kmdstats._utils.arrays import Array
from kmdstats.errors import require_extra
from kmdstats.simulation.designs import Draw

#: The folds over which the forest's instrument is cross-fitted.
FOLDS = 5
#: A singular value under this share of the largest belongs to an exactly redundant instrument.
RANK_TOLERANCE = 1e-10


def _least_squares(X: Array, y: Array, scale: Array | float = 1.0) -> Array:
    return np.linalg.lstsq((X.T / scale).T, y / scale, rcond=None)[0]


def _with_ones(*columns: Array) -> Array:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _minimise(moments: Callable[[Array], Array], start: Any) -> Array:
    """The parameters that minimise the sum of squares of ``moments``, from ``start``."""
    solution = least_squares(moments, start, method="lm")
    if not solution.success:
        raise kmdstats.KMDError("The comparator did not converge.")
    return solution.x


def _span(columns: Array) -> Array:
    """An orthonormal basis; squares of binary columns are redundant."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > RANK_TOLERANCE * values[0]]


def ols(draw: Draw) -> Array:
    model = kmdstats.KMD(draw.arrays["y"], draw.arrays["X"])
    return model.fit(estimator="ols", cov_type="HC1", progress=False).params.to_numpy()


def fwls(draw: Draw) -> Array:
    """Weighted least squares with a variance that is log-linear in X."""
    X = draw.arrays["X"]
    y = draw.arrays["y"]
    design = _with_ones(X)
    logs = design @ _least_squares(design, np.log((y - X @ ols(draw)) ** 2))
    return _least_squares(X, y, np.exp(logs / 2))


def _box_cox_iv(draw: Draw, instruments: Array) -> Array:
    """Nonlinear two-stage least squares, with the intercept and slopes concentrated out."""
    basis = _span(instruments)
    y = draw.arrays["y"]
    projected = basis.T @ _with_ones(draw.arrays["X"])
    solver = np.linalg.pinv(projected)

    def moments(power: Array) -> Array:
        outcome = basis.T @ kmdstats.boxcox(y, power[0])
        return outcome - projected @ (solver @ outcome)

    power = _minimise(moments, [0.75])
    return np.append(solver @ (basis.T @ kmdstats.boxcox(y, power[0])), power)


def nl2s(draw: Draw) -> Array:
    """Amemiya and Powell's estimator, with a constant, X and its squares as instruments."""
    return _box_cox_iv(draw, _with_ones(draw.arrays["X"], draw.arrays["X"] ** 2))


def _structural(draw: Draw, theta: Array, x: Array) -> Array:
    """The IV designs' regression function: θx, or exp(1 + θx)."""
    return theta[0] * x if draw.arrays["linear"] else np.exp(1 + theta[0] * x)


def _two_step_gmm(draw: Draw, instruments: Array, rows: Any = slice(None)) -> Array:
    """Two-step GMM (Hansen, 1982) on the moments Z′ρ(θ), for the (n, m) ``instruments`` Z.

    The first step weights them by (Z′Z)⁻¹, and the second by (Σᵢ ρᵢ²ZᵢZᵢ′)⁻¹ at the first
    estimate.
    """
    basis = _span(instruments[rows])
    y = draw.arrays["y"][rows]
    x = draw.arrays["x"][rows]
    first = _minimise(lambda theta: basis.T @ (y - _structural(draw, theta, x)), [0.0])
    scores = basis * (y - _structural(draw, first, x))[:, None]
    weighted = np.linalg.solve(np.linalg.cholesky(scores.T @ scores), basis.T)
    return _minimise(lambda theta: weighted @ (y - _structural(draw, theta, x)), first)


def oracle_gmm(draw: Draw) -> Array:
    """GMM with what only the design knows: the variance, or the terms of the first stage."""
    arrays = draw.arrays
    if "parts" in arrays:
        return _two_step_gmm(draw, _with_ones(*arrays["parts"]))
    if "mean" not in arrays:
        return _least_squares(arrays["X"], arrays["y"], arrays["scale"])
    variance = arrays["scale"] ** 2
    return _box_cox_iv(
        draw, _with_ones(arrays["X"], arrays["mean"] ** 2 + variance) / variance[:, None]
    )


def _plug_in(draw: Draw, x: Array) -> Array:
    return _minimise(lambda theta: draw.arrays["y"] - _structural(draw, theta, x), [0.0])


def plugin_2sls(draw: Draw) -> Array:
    """Least squares with the true E[x | Z] in place of x."""
    return _plug_in(draw, draw.arrays["mean"])


def plugin_fitted(draw: Draw) -> Array:
    """Least squares with x replaced by its fit on a constant and the true E[x | Z]."""
    first_stage = _with_ones(draw.arrays["mean"])
    return _plug_in(draw, first_stage @ _least_squares(first_stage, draw.arrays["x"]))


def _sieve(Z: Array) -> Array:
    return _with_ones(Z, *(a * b for a, b in combinations_with_replacement(Z.T, 2)))


def sieve_gmm(draw: Draw) -> Array:
    """Two-step GMM on all polynomials of the instruments up to degree two."""
    return _two_step_gmm(draw, _sieve(draw.arrays["Z"]))


def sieve_additive(draw: Draw) -> Array:
    """Two-step GMM on a constant, the instruments and their squares."""
    return _two_step_gmm(draw, _with_ones(draw.arrays["Z"], draw.arrays["Z"] ** 2))


def forest_score(draw: Draw, rng: np.random.Generator, trees: int) -> Array:
    """The root of the score whose instrument a random forest learns out of fold."""
    forests = require_extra("sklearn.ensemble", "forest")
    y, x, Z = (draw.arrays[name] for name in ("y", "x", "Z"))
    folds = rng.permutation(len(y)) % FOLDS
    learned = np.empty(len(y))
    for fold in range(FOLDS):
        train = folds != fold
        target = x
        if not draw.arrays["linear"]:
            target = x * _structural(draw, _two_step_gmm(draw, _sieve(Z), train), x)
        forest = forests.RandomForestRegressor(
            trees,
            min_samples_leaf=5,
            max_features=max(Z.shape[1] // 3, 1),
            random_state=int(rng.integers(2**31)),
        )
        learned[~train] = forest.fit(Z[train], target[train]).predict(Z[~train])
    # The score has a second root far to the left; the sieve estimate starts next to the right one.
    return _minimise(lambda t: np.array([learned @ (y - _structural(draw, t, x))]), sieve_gmm(draw))


#: The comparators that need nothing but the sample.
DETERMINISTIC = [ols, fwls, oracle_gmm, nl2s, plugin_2sls, plugin_fitted, sieve_gmm, sieve_additive]
