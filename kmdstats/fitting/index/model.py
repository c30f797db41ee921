"""ρ = r(y, η) with η = offset + Xβ + Wγ, where γ solves W′ρ = 0 and W includes absorbed effects.

Near any β this is the linear model with weights d = −∂ρ/∂η and outcome η + ρ / d, as in
iteratively reweighted least squares. All inference runs on that tangent.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats._utils.tolerances import SUM_ROUNDING, TINY
from kmdstats.estimation.problem import KernelProblem, Problem, Tangent
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import Partialled, Weighted
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.families import Family
from kmdstats.residuals.model import ResidualModel

#: The least d, as a share of its mean, so that ρ / d exists.
FLOOR = 1e-9
#: The squared distance to the solution, in standard errors, at which Newton's method stops.
SOLVED = 1e-17
#: Newton's method converges in far fewer steps than this from any reasonable start.
NEWTON_STEPS = 100
#: Under separation, each Newton step lowers the index of the separated rows by about 1.
SEPARATING_STEP = 0.1
#: Under this squared distance, a step that fails to halve it has met rounding error.
STALLED = 1e-9
#: After so many halvings a step is below the precision of a double.
MAX_HALVINGS = 60
#: Weights are reused while each step leaves less than this share of the squared distance.
QUICK = 0.02
#: Under separation, the other rows move by less than this share of the largest fall.
UNMOVED = 1e-5
#: Nor does any row rise by this share of it.
NOT_RISING = 1e-4
#: A fall this large counts as separation even if some of the least outcomes rise.
RUNAWAY_STEP = 1e4


class UnboundedError(ArithmeticError):
    """The loss falls forever along ``direction``, a change in the index."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


@dataclass(frozen=True)
class Reweighted:
    """The ``transform`` under sampling weights times ``slopes``, whose mean is ``scale``."""

    transform: Transform
    slopes: Array
    scale: float

    def net(self, columns: Array) -> Array:
        """The (n, m) ``columns`` less their weighted fit on W."""
        return self.transform.unweigh(self.transform(columns))

    def newton_step(self, residuals: Array) -> Array:
        """The weighted fit of ρ / d on W."""
        working = self.transform.weigh((residuals / self.slopes)[:, None])
        return self.transform.unweigh(self.transform.annihilator.fitted(working))[:, 0]


@dataclass(frozen=True)
class IndexModel:
    """X is ``regressors``, and ``base`` holds the sampling weights and W."""

    family: Family
    outcome: Array
    offset: Array
    regressors: Array
    names: tuple[str, ...]
    base: Transform

    @cached_property
    def weights(self) -> Array:
        return self.base.weights

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """U and R with X = UR up to W, for U orthonormal under the sampling weights."""
        basis, triangle = orthonormalise(self.base(self.regressors))
        return self.base.unweigh(basis), triangle

    def coefficients(self, index: Array) -> dict[str, float]:
        """The β in ``index``."""
        basis, triangle = self.factors
        beta = np.linalg.solve(triangle, (self.weights * (index - self.offset)) @ basis)
        return dict(zip(self.names, beta.tolist()))

    def fix(self, values: Mapping[str, float]) -> IndexModel:
        """The model in which the named coefficients are part of the offset."""
        held = np.isin(self.names, list(values))
        offset = self.offset + self.regressors @ np.array([values.get(n, 0.0) for n in self.names])
        names = tuple(name for name in self.names if name not in values)
        return replace(self, offset=offset, regressors=self.regressors[:, ~held], names=names)

    def pooling(self, moved: Array) -> IndexModel:
        """The model in which the regressors that the mask ``moved`` marks are part of W."""
        basis = orthonormalise(self.base(self.regressors[:, moved]))[0]
        names = tuple(name for name, is_moved in zip(self.names, moved) if not is_moved)
        base = replace(
            self.base.including(basis),
            to_controls=np.eye(basis.shape[1] + len(self.base.to_controls)),
        )
        return replace(self, regressors=self.regressors[:, ~moved], names=names, base=base)

    def reweighted(self, slopes: Array) -> Reweighted:
        """Return the transform under the sampling weights times the (n,) ``slopes`` d."""
        base = self.base
        n = len(slopes)
        slopes = np.maximum(slopes, FLOOR * (self.weights @ slopes / n) + TINY)
        weights = self.weights * slopes
        effects = base.annihilator.effects
        transform = Transform.of(weights, [] if effects is None else effects.effects, n)
        if base.annihilator.n_columns:
            basis, triangle = orthonormalise(transform(base.unweigh(base.annihilator.basis)))
            transform = transform.with_controls(basis, triangle)
            transform = replace(transform, to_controls=base.to_controls @ transform.to_controls)
        return Reweighted(transform, slopes, float(weights.mean()))

    def solved(
        self, index: Array, near: Reweighted | None = None, steps: int = NEWTON_STEPS
    ) -> Array | None:
        """``index`` plus the Wγ that gives W′ρ = 0; None if Newton's method does not find it.

        The weights of a point ``near`` serve for as long as they converge quickly.

        Each step is the weighted fit of ρ / d on W, halved until the loss does not rise. Raises
        `UnboundedError` if a step shows separation.
        """
        y = self.outcome
        weights = self.weights
        last_gain = np.inf
        with np.errstate(all="ignore"):
            losses, residuals, slopes = self.family.evaluate(y, index)
            for _ in range(steps):
                if not np.isfinite(noise := weights @ residuals**2 / (weights @ slopes)):
                    return None
                if not self.base.partials:
                    return index
                is_fresh = near is None
                near = near or self.reweighted(slopes)
                step = near.newton_step(residuals)
                gain = weights @ (residuals * step) / (noise or 1.0)
                if is_fresh and _separates(step, y, self.family):
                    raise UnboundedError(step)
                if gain <= SOLVED or (is_fresh and last_gain / 2 < gain < STALLED):
                    return index + step
                highest_loss = weights @ losses + SUM_ROUNDING * (weights @ np.abs(losses))
                for halvings in range(MAX_HALVINGS):
                    trial = index + step * 0.5**halvings
                    losses, residuals, slopes = self.family.evaluate(y, trial)
                    if weights @ losses <= highest_loss:
                        break
                else:
                    return None
                is_quick = (
                    not halvings
                    and gain < QUICK * last_gain
                    and (last_gain < np.inf or not is_fresh)
                )
                index = trial
                last_gain = gain
                near = near if is_quick else None
        return None

    def tangent(self, index: Array) -> Problem:
        """The weighted linear problem at a solved ``index``."""
        y = self.outcome
        family = self.family
        near = self.reweighted(family.slopes(y, index))
        working = index - self.offset + family.evaluate(y, index)[1] / near.slopes
        spread = np.sqrt(family.variances(near.slopes / near.scale) * near.scale / near.slopes)
        return Problem(
            ResidualModel.linear(working, self.regressors, self.names),
            near.transform,
            np.array([near.scale]),
            tangent=Tangent(near.slopes, family.curvature(y, index), spread),
        )


def with_weighted_gram(problem: Problem, gram: Gram) -> KernelProblem:
    """A tangent with a ``gram`` that already carries the sampling weights."""
    assert problem.tangent is not None
    roots = np.sqrt(problem.tangent.slopes / problem.equation_roots[0])
    wrapped = Partialled(Weighted(gram, roots), problem.transform.annihilator)
    tangent = replace(problem.tangent, gram=gram)
    return KernelProblem(
        problem.model, problem.transform, problem.equation_roots, wrapped, tangent=tangent
    )


def _separates(step: Array, y: Array, family: Family) -> bool:
    """Whether ``step`` lowers the index of some least possible outcomes, and of no other rows."""
    size = -step.min()
    least = family.domain[0]
    if size < SEPARATING_STEP or y.min() != least:
        return False
    others_stay = np.abs(step[y > least]).max() < UNMOVED * size
    none_rises = step.max() < NOT_RISING * size or size > RUNAWAY_STEP
    return bool(others_stay and none_rises)
