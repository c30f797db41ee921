"""The null-imposed test (the kernel form of Anderson–Rubin) and its inversion.

With e = Mρ at the hypothesised values, the statistic is e′Ke and its draws put
(e / √h) ∘ signs through MKM. Nothing in it depends on the instruments' strength.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kmdstats.arrays import Array, side_by_side, spans
from kmdstats.errors import DataError, IdentificationError
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.problem import KernelProblem
from kmdstats.gram.wrappers import Partialled
from kmdstats.inference.resampling import Resampler
from kmdstats.inference.spectral import feature_covariance, gaussian_features
from kmdstats.partialling.annihilator import Annihilator

MULTIPLIER_ROWS = 50_000
Intervals = list[tuple[float, float]]


class OutsideDomainError(DataError):
    """The residuals are undefined at a value, which is therefore no value of the parameter."""


@dataclass(frozen=True)
class Restricted:
    """(n, q) residuals under the null, with each equation's annihilator."""

    residuals: Array
    annihilators: list[Annihilator]


def restrict(
    problem: KernelProblem, held: dict[str, float], fitted: dict[str, float]
) -> Restricted:
    """Hold the endogenous parameters and fit the exogenous ones by least squares."""
    problem = replace(problem, model=problem.model.fix(held))
    params = np.array([fitted[name] for name in problem.model.names])

    def squares(point: Array) -> float:
        with np.errstate(all="ignore"):
            residuals = problem.model.residuals(point)
            if not np.isfinite(residuals**2).all():
                return np.nan if np.isnan(residuals).any() else np.inf
            return float(np.sum((problem.transform(residuals) * problem.equation_roots) ** 2))

    if not np.isfinite(at_start := squares(params)):
        kind = OutsideDomainError if np.isnan(at_start) else DataError
        raise kind(f"The residuals are not finite at {held}. Test a value inside their domain.")
    for _ in range(200):
        expansion = expand(problem, params)
        step, size = expansion.least_squares_step(), np.linalg.norm(expansion.residuals)
        if not len(problem.model.start) or np.linalg.norm(step) <= 1e-6 * size:
            break
        moves = (params + 0.5**halvings * (expansion.to_params @ step) for halvings in range(30))
        params = next((point for point in moves if squares(point) < size**2), params)
    else:
        raise IdentificationError(
            f"At {held}, the other parameters could not be fitted, so there is no test. Hold the "
            "nonlinear ones with fixed=."
        )
    expansion = expansion.moved(step)
    own = [np.linalg.qr(block[:, block.any(axis=0)])[0] for block in expansion.slopes]
    annihilators = [problem.transform.annihilator.including(expansion.basis @ W) for W in own]
    residuals = [M(column[:, None]) for M, column in zip(annihilators, expansion.residuals.T)]
    return Restricted(side_by_side(residuals), annihilators)


def null_imposed(
    problem: KernelProblem,
    annihilators: list[Annihilator],
    variants: list[Array],
    resampler: Resampler,
) -> Array:
    """e′Ke / n and its draws for several (n, q) ``variants`` of e: (variants, 1 + B)."""
    n, dependence = problem.gram.n, resampler.dependence
    grams = [Partialled(problem.gram, Annihilator(M.basis)) for M in annihilators]
    columns = [side_by_side([e[:, j] for e in variants]) for j in range(len(grams))]
    observed = sum(gram.quadratic(block) for gram, block in zip(grams, columns))
    restored = [dependence.restore(block, M) for block, M in zip(columns, annihilators)]

    def statistics(signs: Array) -> Array:
        each = [[g.quadratic(signs * e[:, None]) for e in r.T] for g, r in zip(grams, restored)]
        return np.sum(each, axis=0)

    if n > MULTIPLIER_ROWS and len(grams) == 1 and (features := grams[0].features()).complete:
        sums = gaussian_features(feature_covariance(features, restored[0], dependence), resampler)
        draws = np.sum(sums.reshape(len(variants), features.rank, -1) ** 2, axis=1)
    else:
        draws = resampler.run(statistics, "rademacher", problem.gram)
    return np.column_stack([observed, draws]) / n


@dataclass(frozen=True)
class QuadraticCurve:
    """The test as a function of one linear coefficient b = ``centre`` + ``unit`` t.

    Row d of ``gaps`` holds the coefficients in t of draw d's excess over the statistic.
    """

    gaps: Array
    centre: float
    unit: float

    @classmethod
    def through(cls, values: Array, centre: float, unit: float) -> QuadraticCurve:
        """From `null_imposed` at t = −1, 0 and 1."""
        below, middle, above = values[:, 1:] - values[:, :1]
        return cls(
            np.array([(above + below) / 2 - middle, (above - below) / 2, middle]).T, centre, unit
        )

    def pvalues(self, values: Array) -> Array:
        t = (values - self.centre) / self.unit
        parts = (self.gaps @ np.vander(t[part], 3).T >= 0 for part in spans(len(t), 500))
        return (1 + np.concatenate([part.sum(axis=0) for part in parts])) / (len(self.gaps) + 1)

    def accepted(self, alpha: float) -> Intervals:
        """Exactly where p > ``alpha``: the p-value changes only at the roots of the gaps."""
        a, b, c = self.gaps.T
        with np.errstate(all="ignore"):
            half = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
            roots = np.concatenate([half / a, c / half, [0.0]])
        roots = np.unique(roots[np.isfinite(roots)])
        inner = np.concatenate(
            [[2 * roots[0] - 1], (roots[:-1] + roots[1:]) / 2, [2 * roots[-1] + 1]]
        )
        edges = self.centre + self.unit * np.concatenate([[-np.inf], roots, [np.inf]])
        return _runs(self.pvalues(self.centre + self.unit * inner) > alpha, edges)


def _runs(accepted: Array, edges: Array) -> Intervals:
    """Merge the accepted cells between consecutive ``edges``."""
    changes = np.flatnonzero(np.diff(np.concatenate([[0], accepted, [0]])))
    return [(float(edges[a]), float(edges[b])) for a, b in changes.reshape(-1, 2)]


def accepted_on_grid(
    pvalue: Callable[[float], float], grid: Array, pvalues: Array, alpha: float
) -> Intervals:
    """Where p > ``alpha`` within the grid's range, with each boundary found by bisection."""
    accepted = pvalues > alpha
    edges = np.concatenate([grid[:1], (grid[:-1] + grid[1:]) / 2, grid[-1:]])
    for cell in np.flatnonzero(accepted[:-1] != accepted[1:]):
        low, high = grid[cell], grid[cell + 1]
        for _ in range(10):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if (pvalue(middle) > alpha) == accepted[cell] else (low, middle)
            )
        edges[cell + 1] = (low + high) / 2
    return _runs(accepted, edges)
