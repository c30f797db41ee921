"""Levenberg–Marquardt descent within bounds, from products with K alone.

SciPy's least squares would need a factor of K, which neither the tiled back end
nor the indefinite U-statistic has.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one
from kmdstats._utils.progress import track
from kmdstats.estimation.profile import Point, Searchable

# The Newton decrement over the noise is about (distance to the minimum / standard error)².
CONVERGED = 1e-15
CONVERGED_IF_STALLED = 1e-7


@dataclass(frozen=True)
class Minimum:
    """Where a descent stopped. ``regular`` says that no direction is flat there."""

    point: Point
    converged: bool
    regular: bool
    iterations: int
    decrement: float


def _eigen(curvature: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors in units that give ``curvature`` a unit diagonal."""
    scale = nonzero_or_one(np.sqrt(np.abs(curvature.diagonal())))
    values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
    return values, vectors / scale[:, None]


def _step(curvature: Array, gradient: Array, free: Array, damping: float) -> Array:
    values, vectors = _eigen(curvature[free][:, free])
    inverse = np.where(np.abs(values) > 1e-14, 1 / (np.abs(values) + damping + 1e-300), 0.0)
    step = np.zeros(len(gradient))
    step[free] = -vectors @ (inverse * (gradient[free] @ vectors))
    return step


def _secant_curvature(previous: Point, point: Point) -> Array:
    """Gauss–Newton's matrix, corrected along the last step for the term that it omits."""
    step, change = point.theta - previous.theta, point.gradient - previous.gradient
    image = point.curvature @ step
    modelled, observed = step @ image, step @ change
    if previous.value - point.value > 0.2 * abs(previous.value) or min(modelled, observed) <= 0:
        return point.curvature
    return point.curvature - np.outer(image, image / modelled) + np.outer(change, change / observed)


def descend(profile: Searchable, start: Array, maxiter: int, bar: float = np.inf) -> Minimum | None:
    """Descend from ``start``; give up early on a minimum that will stay well above ``bar``."""
    lower, upper = profile.lower, profile.upper
    point = profile.point(start, recalibrate=True)
    if point is None:
        return None
    curvature, damping = point.curvature, 0.0
    for iteration in track(range(maxiter + 1), maxiter + 1):
        theta, gradient = point.theta, point.gradient
        free = ~(((theta <= lower) & (gradient > 0)) | ((theta >= upper) & (gradient < 0)))
        newton = _step(point.curvature, gradient, free, 0.0)
        gain, scale = -float(gradient @ newton), point.noise + abs(point.value)
        at_rounding = (np.abs(newton) <= 1e-13 * np.abs(theta)).all()
        converged = bool(gain <= CONVERGED * scale or at_rounding)
        if converged or iteration == maxiter or gain < 1e-3 * (point.value - bar):
            break
        trial, damping = _lower_point(profile, point, curvature, free, damping)
        if trial is None:
            converged = gain <= CONVERGED_IF_STALLED * scale or _is_kink(profile, point)
            break
        curvature, point = _secant_curvature(point, trial), trial
    regular = bool(_eigen(point.curvature)[0][0] > 1e-13)
    return Minimum(point, converged, regular, iteration, float(np.sqrt(abs(gain) / (scale or 1))))


def _lower_point(
    profile: Searchable, point: Point, curvature: Array, free: Array, damping: float
) -> tuple[Point | None, float]:
    """Damp the step until it lowers the value; also return the damping to try next."""
    for _ in range(40):
        step = _step(curvature, point.gradient, free, damping)
        if -point.gradient @ step <= 0.01 * CONVERGED * (point.noise + abs(point.value)):
            break
        trial = profile.point(np.clip(point.theta + step, profile.lower, profile.upper))
        if trial is not None and trial.value < point.value:
            return trial, damping / 10 if damping > 1e-9 else 0.0
        damping = max(10 * damping, 1e-2 if len(step) > 1 else 1.0)
    return None, damping


def _is_kink(profile: Searchable, point: Point) -> bool:
    """Whether the value rises on every side, as at a minimum on a corner of ``abs``."""
    moves = np.diag(0.01 * point.reach / np.sqrt(profile.gram.n))
    values = [profile.value(point.theta + move) for move in (*moves, *-moves)]
    return all(point.value < value < np.inf for value in values)
