"""The corrected test, whose draws mimic how estimation shrinks the residuals.

With M the annihilator of the exogenous regressors and h its diagonal: r = Mρ, the
draws are r* = M((r / √h) ∘ signs), and S = (r′Kᵖr − Σᵢ Kᵖᵢᵢrᵢ² / hᵢ) / Σᵢrᵢ².
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from kmdstats.arrays import Array, column_dots, nonzero_or_one, row_dots
from kmdstats.estimation.dependence import Dependence, inverse_root
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.inference.bootstrap import projected_quadratic
from kmdstats.inference.exogenous import exogenous_annihilators
from kmdstats.inference.resampling import Resampler, TestResult


class CorrectedStatistic:
    """The residuals r, their draws and S; each is a list with an (n, b) array an equation."""

    def __init__(self, estimate: KernelEstimate, exogenous: Array, dependence: Dependence) -> None:
        self.estimate = estimate
        self.annihilators = exogenous_annihilators(estimate, exogenous)
        columns = estimate.expansion.residuals.T[:, :, None]
        self.residuals = [M(column) for M, column in zip(self.annihilators, columns)]
        self._restored = [
            dependence.restore(r, M) for M, r in zip(self.annihilators, self.residuals)
        ]
        self.inflation = [inverse_root(M.diagonal) for M in self.annihilators]
        self._blocks = self._diagonal_blocks()

    def _diagonal_blocks(self) -> dict[tuple[int, int], Array]:
        """Kᵖᵢᵢ / √(h h′) for each pair of equations that estimation links."""
        estimate, blocks = self.estimate, {}
        smoothed, loadings = estimate.instruments, estimate.expansion.loadings
        for e, f in combinations_with_replacement(range(len(loadings)), 2):
            link = loadings[e] @ estimate.bread @ loadings[f].T
            if e == f or np.abs(link).max() > 1e-12 * np.abs(estimate.bread).max():
                used = row_dots(smoothed @ link, smoothed)
                block = estimate.problem.gram.diagonal() - used if e == f else -2 * used
                blocks[e, f] = block * self.inflation[e] * self.inflation[f]
        return blocks

    def draws(self, signs: Array) -> list[Array]:
        """r* for (n, b) ``signs``."""
        return [M(signs * restored) for M, restored in zip(self.annihilators, self._restored)]

    def __call__(self, parts: list[Array]) -> Array:
        centring = sum(
            np.einsum("i,ib,ib->b", block, parts[e], parts[f])
            for (e, f), block in self._blocks.items()
        )
        return (projected_quadratic(self.estimate, parts) - centring) / self.squared_lengths(parts)

    def squared_lengths(self, parts: list[Array]) -> Array:
        """Σᵢrᵢ² over all equations, for each draw."""
        if (problem := self.estimate.problem).tangent is not None:
            parts = [part / problem.spread for part in parts]
        return nonzero_or_one(np.sum([column_dots(part, part) for part in parts], axis=0))


def corrected_test(estimate: KernelEstimate, exogenous: Array, resampler: Resampler) -> TestResult:
    """S against its draws."""
    statistic = CorrectedStatistic(estimate, exogenous, resampler.dependence)
    draws = resampler.run(
        lambda signs: statistic(statistic.draws(signs)), "rademacher", estimate.problem.gram
    )
    return TestResult.from_draws(statistic(statistic.residuals)[0], draws)
