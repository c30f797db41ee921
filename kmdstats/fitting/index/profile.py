"""ρ′Kρ as a function of an index model's β alone, and its minimum.

The index is η = Xβ + Wγ, where the controls' γ solves W′ρ = 0 at each β. A point's ``reach`` is
‖ρ‖ / ‖gⱼ‖, as for `Profile`, whose ``recalibrate`` has nothing to do here: derivatives are exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one, side_by_side
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.profile import Point
from kmdstats.estimation.search import Search, minimise, minimise_locally
from kmdstats.fitting.index.model import IndexModel, Reweighted, UnboundedError
from kmdstats.gram.base import Gram

#: The Newton steps allowed at a point of the scan; one that needs more is far from any fit.
SCAN_STEPS = 12
#: Within this distance in θ, an anchor's weights still serve for Newton's method.
NEAR = 0.05
#: A rival minimum is lower only if its value is less by more than this share.
SAME_MINIMUM = 1e-6
#: The objective is flat if its least scaled curvature is under this share of its value.
FLAT = 1e-6
#: The moments are solved if ρ′Kρ is under this share of ρ′ρ.
EXACT_SOLUTION = 1e-12


@dataclass(frozen=True)
class _Anchor:
    """A solved index, and how it moves with θ."""

    theta: Array
    index: Array
    directions: Array
    near: Reweighted | None = None
    value: float = np.inf


class IndexProfile:
    """Offers what the search asks of a `Profile`. θ is the move from the index ``start`` in
    orthonormal coordinates, so no unit or shift of a regressor can change the search."""

    def __init__(self, model: IndexModel, gram: Gram, start: Array) -> None:
        self.index_model = model
        self.gram = gram
        k = len(model.names)
        self.lower = np.full(k, -np.inf)
        self.upper = np.full(k, np.inf)
        self.start = np.zeros(k)
        _, residuals, slopes = model.family.evaluate(model.outcome, start)
        unit = np.sqrt(model.weights @ residuals**2) * len(start) / (model.weights @ slopes)
        self._best = self._last = _Anchor(self.start, start, model.factors[0] * (unit or 1.0))

    def index(self, theta: Array, steps: int = 60) -> Array | None:
        """Return the solved (n,) index at θ, or None if it is not found in ``steps`` steps.

        Newton's method starts from the nearer of the last point and the best one.
        """
        anchor = min(
            self._best, self._last, key=lambda candidate: np.linalg.norm(candidate.theta - theta)
        )
        guess = anchor.index + anchor.directions @ (theta - anchor.theta)
        is_near = np.linalg.norm(theta - anchor.theta) < NEAR
        try:
            return self.index_model.solved(guess, anchor.near if is_near else None, steps)
        except (UnboundedError, np.linalg.LinAlgError):
            return None

    def _weighted(self, columns: list[Array]) -> Array:
        return self.index_model.base.weigh(side_by_side(columns))

    def value(self, theta: Array) -> float:
        """ρ′Kρ; infinite where γ is not soon found, as happens far from any fit."""
        if (index := self.index(theta, SCAN_STEPS)) is None:
            return np.inf
        model = self.index_model
        return float(
            self.gram.inner(self._weighted([model.family.evaluate(model.outcome, index)[1]]))[0, 0]
        )

    def point(self, theta: Array, recalibrate: bool = False) -> Point | None:
        """Return ρ′Kρ with g′Kρ and g′Kg at θ, for the (n, k) Jacobian g with γ profiled out."""
        if (index := self.index(theta)) is None:
            return None
        model = self.index_model
        _, residuals, slopes = model.family.evaluate(model.outcome, index)
        near = model.reweighted(slopes)
        directions = near.net(self._best.directions)
        columns = self._weighted([residuals, -slopes[:, None] * directions])
        if not np.isfinite(inner := self.gram.inner(columns)).all():
            return None
        self._last = _Anchor(theta, index, directions, near, float(inner[0, 0]))
        self._best = min(self._best, self._last, key=lambda candidate: candidate.value)
        noise, *lengths = column_dots(columns, columns)
        reach = np.sqrt(noise / nonzero_or_one(np.array(lengths)))
        return Point(index, theta, self._last.value, inner[1:, 0], inner[1:, 1:], noise, reach)


def _is_found(search: Search) -> bool:
    return search.best.converged and search.best.regular


def local_minimum(model: IndexModel, gram: Gram, start: Array, maxiter: int) -> Search:
    """The minimum that the index ``start`` leads to; its points hold their index as ``params``."""
    profile = IndexProfile(model, gram, start)
    return minimise_locally(profile, profile.start, maxiter)


def minimum_index(
    model: IndexModel, gram: Gram, start: Array, exogenous: Array, maxiter: int, scans: bool
) -> tuple[Array, Convergence]:
    """The index at the minimum, searching globally in the endogenous coefficients if it ``scans``
    or must. Meanwhile the ``exogenous`` ones count as controls."""
    search = None
    rivals = []
    if not scans or exogenous.all():
        search = local_minimum(model, gram, start, maxiter)
    if search is None or not (_is_found(search) or exogenous.all()):
        pooled = model.pooling(exogenous)
        search = minimise(IndexProfile(pooled, gram, start), maxiter)
        lower = (1 - SAME_MINIMUM) * search.best.point.value
        rivals = [
            (np.array([*pooled.coefficients(point.params).values()]), point.value < lower)
            for point in search.rivals
        ]
        if exogenous.any():
            search = local_minimum(model, gram, search.best.point.params, maxiter)
    best = search.best
    point = search.best.point
    # Where A′ρ = 0 has no solution, the search ends at a point with no slope at all.
    slopes = np.linalg.eigvalsh(point.curvature * np.outer(point.reach, point.reach))
    is_solved = best.converged and (
        slopes[0] > FLAT * point.value or point.value < EXACT_SOLUTION * point.noise
    )
    return best.point.params, Convergence(
        bool(is_solved), best.iterations, best.decrement, {}, tuple(rivals)
    )
