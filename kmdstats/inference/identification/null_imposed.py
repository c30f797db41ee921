"""The null-imposed test (the kernel form of Anderson–Rubin) and its inversion.

With e = Mρ at the hypothesised values, the statistic is e′Ke and its draws put
(e / √h) ∘ signs through MKM. Nothing in it depends on the instruments' strength.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side, spans
from kmdstats.errors import DataError, IdentificationError, UnsupportedError
from kmdstats.estimation.expansion import expand
from kmdstats.estimation.problem import KernelProblem
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import Partialled
from kmdstats.inference.feature_sums import feature_covariance
from kmdstats.inference.resampling import Resampler
from kmdstats.inference.specification.spectral import MAX_FEATURES, gaussian_features
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.residuals.derivatives import derivative

#: Above this many rows, sums of multipliers are drawn from their normal limit, which is cheaper.
MULTIPLIER_ROWS = 50_000
Intervals = list[tuple[float, float]]
#: The relative step for the slope in a linear coefficient, where any length is exact.
LINEAR_STEP = 1e9
#: Gauss–Newton steps after which the exogenous parameters count as not identified.
MAX_ITERATIONS = 200
#: Gauss–Newton stops when a step moves the residuals by less than this share of their length.
CONVERGED = 1e-6
#: A step that does not lower the squares is halved, down to about 10⁻⁹ of its length.
MAX_HALVINGS = 30
#: These place a boundary to within a thousandth of the grid's spacing.
BISECTIONS = 10
#: Bounds the (draws, values) array from which p-values are counted.
VALUES_PER_BATCH = 500


class OutsideDomainError(DataError):
    """The residuals are undefined at a value, which is therefore no value of the parameter."""


@dataclass(frozen=True)
class Restricted:
    """A ``problem``'s (n, q) residuals under the null, with each equation's annihilator and
    all parameters. Only the ``tested`` equations count."""

    problem: KernelProblem
    residuals: Array
    annihilators: list[Annihilator]
    params: dict[str, float]
    tested: Array | bool = True

    def forms(self, free: Sequence[str], resampler: Resampler) -> Array:
        """`null_imposed` for the residuals and their slope in each of the parameters ``free``."""
        variants = [variant * self.tested for variant in (self.residuals, *self.slopes(free))]
        return null_imposed(self.problem, self.annihilators, variants, resampler)

    @property
    def effective_rows(self) -> float:
        """(Σe²)² / Σe⁴, the number of equal residuals that would leave the statistic as noisy."""
        residuals = self.residuals * self.tested / self.problem.spread
        squares = (residuals / np.abs(residuals).max()) ** 2
        return float(squares.sum() ** 2 / np.sum(squares**2))

    def slopes(self, names: Sequence[str]) -> list[Array]:
        """Return M ∂ρ/∂θ as an (n, q) array, for each of the named parameters θ."""
        problem = self.problem
        model = self.problem.model
        point = np.array([self.params[name] for name in model.names])
        slopes = []
        for index in map(model.names.index, names):
            if index < model.n_coefficients:
                # A long step is exact here, and keeps rounding out.
                step = LINEAR_STEP * max(abs(point[index]), 1.0)
                moved = point + step * (np.arange(len(point)) == index)
                raw = (model.residuals(moved) - model.residuals(point)) / step
            else:
                raw = derivative(model.residuals, point, index).values
            columns = (problem.transform.weigh(raw) * problem.equation_roots).T[:, :, None]
            slopes.append(side_by_side([M(c) for M, c in zip(self.annihilators, columns)]))
        return slopes


def restrict(whole: KernelProblem, held: dict[str, float], fitted: dict[str, float]) -> Restricted:
    """Hold the endogenous parameters and fit the exogenous ones by least squares."""
    problem = replace(whole, model=whole.model.fix(held))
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
    for _ in range(MAX_ITERATIONS):
        expansion = expand(problem, params)
        step = expansion.least_squares_step()
        size = np.linalg.norm(expansion.residuals)
        if not len(problem.model.start) or np.linalg.norm(step) <= CONVERGED * size:
            break
        moves = (
            params + 0.5**halvings * (expansion.to_params @ step)
            for halvings in range(MAX_HALVINGS)
        )
        params = next((point for point in moves if squares(point) < size**2), params)
    else:
        raise IdentificationError(
            f"At {held}, the other parameters could not be fitted, so there is no test. Give "
            "the nonlinear ones bounds=."
        )
    expansion = expansion.moved(step)
    coordinates = [np.linalg.qr(block[:, block.any(axis=0)])[0] for block in expansion.slopes]
    annihilators = [
        problem.transform.annihilator.including(expansion.basis @ W) for W in coordinates
    ]
    residuals = [M(column[:, None]) for M, column in zip(annihilators, expansion.residuals.T)]
    all_params = held | dict(zip(problem.model.names, expansion.params.tolist()))
    return Restricted(whole, side_by_side(residuals), annihilators, all_params)


def null_imposed(
    problem: KernelProblem,
    annihilators: list[Annihilator],
    variants: list[Array],
    resampler: Resampler,
) -> Array:
    """a′Kb / n and then its B draws, for each pair among m (n, q) ``variants``: (1 + B, m, m)."""
    n = problem.gram.n
    m = len(variants)
    dependence = resampler.dependence
    grams = [Partialled(problem.gram, Annihilator(M.basis)) for M in annihilators]
    columns = [side_by_side([e[:, j] for e in variants]) for j in range(len(grams))]
    observed = np.sum([g.inner(block) for g, block in zip(grams, columns)], axis=0)
    restored = [dependence.restore(block, M) for block, M in zip(columns, annihilators)]

    def forms(gram: Gram, block: Array, signs: Array) -> Array:
        if m == 1:
            return gram.quadratic(signs * block)[None, None]
        smoothed = (gram.apply(signs * column[:, None]) for column in block.T)
        return np.array([block.T @ (signs * product) for product in smoothed])

    def statistics(signs: Array) -> Array:
        return np.sum([forms(gram, block, signs) for gram, block in zip(grams, restored)], axis=0)

    features = None
    if not dependence.has_multipliers:
        if len(grams) > 1:
            raise UnsupportedError(
                "A system has no kernel or subvector test under two-way clusters or Conley's "
                "errors. Fit each equation on its own, or cluster one way."
            )
        features = grams[0].features()
        if features.rank * m > MAX_FEATURES:
            features = features.leading(MAX_FEATURES // m)
        observed = features.project(columns[0]).T @ features.project(columns[0])
    elif n > MULTIPLIER_ROWS and len(grams) == 1 and grams[0].features().complete:
        features = grams[0].features()
    if features is not None:
        sums = gaussian_features(feature_covariance(features, restored[0], dependence), resampler)
        draws = np.einsum("ard,brd->abd", *[sums.reshape(m, features.rank, -1)] * 2)
    else:
        draws = resampler.run(statistics, "rademacher", problem.gram)
    return np.concatenate([observed[None], np.moveaxis(draws, -1, 0)]) / n


@dataclass(frozen=True)
class QuadraticCurve:
    """The test as a function of one linear coefficient b = ``centre`` + ``unit`` t.

    Row d of ``gaps`` holds the coefficients in t of draw d's excess over the statistic.
    """

    gaps: Array
    centre: float
    unit: float

    @classmethod
    def of(cls, forms: Array, centre: float, unit: float) -> QuadraticCurve:
        """From `null_imposed` for e at t = 0 and its slope in t."""
        (constant, cross), (_, square) = np.moveaxis(forms[1:] - forms[0], 0, -1)
        return cls(np.column_stack([square, 2 * cross, constant]), centre, unit)

    def pvalues(self, values: Array) -> Array:
        t = (values - self.centre) / self.unit
        parts = (
            self.gaps @ np.vander(t[part], 3).T >= 0 for part in spans(len(t), VALUES_PER_BATCH)
        )
        return (1 + np.concatenate([part.sum(axis=0) for part in parts])) / (len(self.gaps) + 1)

    def accepted(self, alpha: float) -> Intervals:
        """Exactly where p > ``alpha``: the p-value changes only at the roots of the gaps."""
        a, b, c = self.gaps.T
        with np.errstate(all="ignore"):
            # This form of the quadratic formula never subtracts nearly equal numbers.
            half = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
            roots = np.concatenate([half / a, c / half, [0.0]])
        roots = np.unique(roots[np.isfinite(roots)])
        inner = np.concatenate(
            [[2 * roots[0] - 1], (roots[:-1] + roots[1:]) / 2, [2 * roots[-1] + 1]]
        )
        edges = self.centre + self.unit * np.concatenate([[-np.inf], roots, [np.inf]])
        return accepted_runs(self.pvalues(self.centre + self.unit * inner) > alpha, edges)


def accepted_runs(accepted: Array, edges: Array) -> Intervals:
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
        low = grid[cell]
        high = grid[cell + 1]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            if (pvalue(middle) > alpha) == accepted[cell]:
                low = middle
            else:
                high = middle
        edges[cell + 1] = (low + high) / 2
    return accepted_runs(accepted, edges)
