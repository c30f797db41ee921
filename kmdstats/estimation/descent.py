"""Levenberg–Marquardt descent within bounds, from products with K alone.

SciPy's least squares would need a factor of K, which neither the tiled back end
nor the indefinite U-statistic has.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one
from kmdstats._utils.progress import track
from kmdstats._utils.tolerances import SUM_ROUNDING, TINY
from kmdstats.estimation.profile import Point, Searchable

#: The predicted decrease over ρ′ρ + |ρ′Kρ| is about (distance to the minimum / standard error)².
#: A descent has converged when that ratio is at the level of rounding.
CONVERGED = 1e-15
#: A looser limit for when no step lowers the value, as with noisy numerical derivatives.
CONVERGED_IF_STALLED = 1e-7
#: A step that promises less than this, on the same scale, cannot be told from rounding.
NEGLIGIBLE_DECREASE = 0.01 * CONVERGED
#: An eigenvalue of the unit-diagonal curvature under this is rounding, and gets no step.
NULL_EIGENVALUE = 1e-14
#: While a step lowers the value by over this share, Gauss–Newton needs no correction.
FAST_DECREASE = 0.2
#: A descent is abandoned if a full step would close less than this share of the gap to the cutoff.
MIN_GAP_CLOSED = 1e-3
#: The damping grows tenfold at each try, so this many shrink any step to nothing.
MAX_DAMPING_TRIES = 40
#: The first damping turns the step towards the gradient. A single parameter has no direction to
#: change, so its first damping halves the step.
FIRST_DAMPING = 1e-2
FIRST_DAMPING_ONE_PARAMETER = 1.0
#: Damping under this hardly changes a step, and is switched off.
MIN_DAMPING = 1e-9
#: A kink is probed at about this share of a standard error on each side.
KINK_PROBE = 0.01


@dataclass(frozen=True)
class Minimum:
    """Where a descent stopped.

    ``regular`` says that the curvature is positive definite there. ``decrement`` is the scaled
    Newton decrement, which is about the remaining distance to the minimum in standard errors.
    """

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
    """The step −(H + λ diag H)⁻¹b for the (k, k) curvature H, gradient b and damping λ.

    This is the step of Marquardt (1963), in the parameters that the mask ``free`` marks.
    Eigenvalues enter by their absolute values, so that it goes downhill where H is indefinite.
    """
    values, vectors = _eigen(curvature[free][:, free])
    sizes = np.abs(values)
    inverse = np.where(sizes > NULL_EIGENVALUE, 1 / (sizes + damping + TINY), 0.0)
    step = np.zeros(len(gradient))
    step[free] = -vectors @ (inverse * (gradient[free] @ vectors))
    return step


def _secant_curvature(previous: Point, point: Point) -> Array:
    """The Gauss–Newton matrix H, corrected for the second derivatives of ρ that it omits.

    With the last step s and the gradient's change y, the BFGS update is H − Hss′H / s′Hs + yy′ /
    s′y. As in Fletcher and Xu (1987), it is used only when the value falls slowly, which is the
    sign of large residuals.
    """
    step = point.theta - previous.theta
    change = point.gradient - previous.gradient
    image = point.curvature @ step
    modelled = step @ image
    observed = step @ change
    falls_fast = previous.value - point.value > FAST_DECREASE * abs(previous.value)
    if falls_fast or min(modelled, observed) <= 0:
        return point.curvature
    return point.curvature - np.outer(image, image / modelled) + np.outer(change, change / observed)


def descend(
    profile: Searchable, start: Array, maxiter: int, cutoff: float = np.inf
) -> Minimum | None:
    """Descend from ``start``, or return None if the objective is not finite there.

    The descent ends early, unconverged, if its minimum will stay well above ``cutoff``.
    """
    point = profile.point(start, recalibrate=True)
    if point is None:
        return None
    curvature = point.curvature
    damping = 0.0
    for iteration in track(range(maxiter + 1), maxiter + 1):
        theta = point.theta
        gradient = point.gradient
        # A parameter is held on its bound while the gradient pushes it outwards.
        held_below = (theta <= profile.lower) & (gradient > 0)
        held_above = (theta >= profile.upper) & (gradient < 0)
        free = ~(held_below | held_above)
        newton = _step(point.curvature, gradient, free, 0.0)
        decrease = -float(gradient @ newton)
        scale = point.noise + abs(point.value)
        at_rounding = (np.abs(newton) <= SUM_ROUNDING * np.abs(theta)).all()
        converged = bool(decrease <= CONVERGED * scale or at_rounding)
        stays_above_cutoff = decrease < MIN_GAP_CLOSED * (point.value - cutoff)
        if converged or iteration == maxiter or stays_above_cutoff:
            break
        trial, damping = _lower_point(profile, point, curvature, free, damping)
        if trial is None:
            converged = decrease <= CONVERGED_IF_STALLED * scale or _is_kink(profile, point)
            break
        curvature = _secant_curvature(point, trial)
        point = trial
    eigenvalues, _ = _eigen(point.curvature)
    regular = bool(eigenvalues[0] > SUM_ROUNDING)
    decrement = float(np.sqrt(abs(decrease) / (scale or 1)))
    return Minimum(point, converged, regular, iteration, decrement)


def _lower_point(
    profile: Searchable, point: Point, curvature: Array, free: Array, damping: float
) -> tuple[Point | None, float]:
    """Damp the step until it lowers the value; also return the damping to try next."""
    first_damping = FIRST_DAMPING if len(point.theta) > 1 else FIRST_DAMPING_ONE_PARAMETER
    for _ in range(MAX_DAMPING_TRIES):
        step = _step(curvature, point.gradient, free, damping)
        if -point.gradient @ step <= NEGLIGIBLE_DECREASE * (point.noise + abs(point.value)):
            break
        trial = profile.point(np.clip(point.theta + step, profile.lower, profile.upper))
        if trial is not None and trial.value < point.value:
            next_damping = damping / 10 if damping > MIN_DAMPING else 0.0
            return trial, next_damping
        damping = max(10 * damping, first_damping)
    return None, damping


def _is_kink(profile: Searchable, point: Point) -> bool:
    """Whether the value rises on every side, as at a minimum on a corner of ``abs``."""
    moves = np.diag(KINK_PROBE * point.reach / np.sqrt(profile.gram.n))
    values = [profile.value(point.theta + move) for move in (*moves, *-moves)]
    return all(point.value < value < np.inf for value in values)
