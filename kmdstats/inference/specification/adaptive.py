"""The adaptive test: the smallest corrected p-value over several kernels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from kmdstats._utils.arrays import Array
from kmdstats._utils.progress import track
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.gram.backend import Backend
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import Partialled
from kmdstats.inference.resampling import Resampler, TestResult
from kmdstats.inference.specification.corrected import CorrectedStatistic
from kmdstats.kernels.radial import Gaussian
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.partialling.annihilator import Annihilator

MAIN = "the fitted kernel"
#: The bandwidth of a kernel in one variable, as a share of that variable's median distance.
SINGLE_VARIABLE_BANDWIDTH = 0.7
#: The regressors span a kernel if they leave less than this share of its trace.
NOTHING_LEFT = 1e-9


def _extra_kernels(space: Space, fitted: KernelMap) -> Iterator[tuple[str, Backend]]:
    """Narrower bandwidths, then one kernel a variable."""
    wide = space.fit(Gaussian(), standardize=True) if fitted.bandwidth is None else fitted
    if wide.bandwidth is not None:
        for divisor in (2, 4):
            yield f"bandwidth / {divisor}", Backend.for_testing(space, wide.rescaled(1 / divisor))
    varying = np.flatnonzero(~space.summary.constant).tolist()
    if len(varying) <= 1:
        return
    for column in varying:
        alone = space.variable(column)
        narrow = alone.fit(Gaussian(), standardize=True).rescaled(SINGLE_VARIABLE_BANDWIDTH)
        yield f"variable {space.names[column]}", Backend.for_testing(alone, narrow)


class _Components:
    """Corrected statistics under other kernels, an equation at a time."""

    def __init__(self, corrected: CorrectedStatistic, exogenous: Array) -> None:
        self.corrected = corrected
        self.all_removed = exogenous.all() and len(corrected.residuals) == 1

    def refit(self, parts: list[Array]) -> list[Array]:
        """Residuals of the draws after the fit's own linear step, as if each were refitted."""
        if self.all_removed:
            return parts
        estimate = self.corrected.estimate
        basis = estimate.expansion.basis
        loadings = estimate.expansion.loadings
        gradient = sum(L.T @ (estimate.instruments.T @ v) for L, v in zip(loadings, parts))
        step = estimate.bread @ gradient
        pieces = zip(self.corrected.annihilators, loadings, parts)
        return [v - M(basis @ L) @ step for M, L, v in pieces]

    def statistic(self, gram: Gram) -> Callable[[list[Array]], Array] | None:
        """(q, b) centred quadratic forms; None if the regressors leave nothing of ``gram``."""
        diagonals = [
            Partialled(gram, Annihilator(M.basis)).diagonal() for M in self.corrected.annihilators
        ]
        if sum(d.sum() for d in diagonals) <= NOTHING_LEFT * gram.diagonal().sum():
            return None
        weights = [d * inflation**2 for d, inflation in zip(diagonals, self.corrected.inflation)]
        return lambda parts: np.array(
            [gram.quadratic(v) - np.einsum("i,ib,ib->b", w, v, v) for v, w in zip(parts, weights)]
        )


def _pvalues(statistics: Array) -> Array:
    """Each column's p-value among all columns; the observed value comes first."""
    return rankdata(-statistics, method="max", axis=-1) / statistics.shape[-1]


def adaptive_test(
    estimate: KernelEstimate,
    exogenous: Array,
    space: Space,
    fitted: KernelMap,
    resampler: Resampler,
) -> TestResult:
    """−log of the smallest weighted p-value, with half the weight on the fitted kernel.

    The statistic is maxⱼ log(wⱼ / pⱼ), where pⱼ is the p-value under kernel j and the other kernels
    share the remaining weight equally. Each draw is ranked among the same draws in the same way, so
    the final p-value allows for the search over kernels.
    """
    problem = estimate.problem
    corrected = CorrectedStatistic(estimate, exogenous, resampler.dependence)
    components = _Components(corrected, exogenous)
    extra = list(_extra_kernels(space, fitted))
    grams = {
        name: problem.with_gram(backend.gram).gram for name, backend in track(extra, len(extra))
    }
    if len(corrected.residuals) > 1:
        grams = {MAIN: problem.gram, **grams}
    forms = {name: form for name, gram in grams.items() if (form := components.statistic(gram))}

    def statistics(parts: list[Array]) -> Array:
        """(1 + kernels, q, b); the first row repeats the corrected statistic."""
        refitted = components.refit(parts)
        main = corrected(parts)
        lengths = corrected.squared_lengths(refitted)
        return np.array(
            [[main] * len(parts), *(form(refitted) / lengths for form in forms.values())]
        )

    draws = resampler.run(lambda v: statistics(corrected.draws(v)), "rademacher", problem.gram)
    values = np.concatenate([statistics(corrected.residuals), draws], axis=-1)
    by_equation = dict(zip(forms, values[1:]))
    totals = {name: rows.sum(axis=0) for name, rows in by_equation.items()} | {MAIN: values[0, 0]}
    pvalues = {name: _pvalues(total) for name, total in totals.items()}
    shares = {name: 0.5 if name == MAIN else 0.5 / (len(totals) - 1) for name in totals}
    evidence = np.max([np.log(shares[name] / pvalues[name]) for name in totals], axis=0)
    ranked = sorted(totals, key=lambda name: _evidence_order(totals[name]))
    result = TestResult.from_draws(evidence[0], evidence[1:])
    result = replace(result, components={name: float(pvalues[name][0]) for name in ranked})
    if len(corrected.residuals) == 1 or ranked[0] not in by_equation:
        return result
    rows = by_equation[ranked[0]]
    return replace(result, equation=min(range(len(rows)), key=lambda e: _evidence_order(rows[e])))


def _evidence_order(statistics: Array) -> tuple[float, float]:
    """Sorts by p-value, then by how many standard deviations the first value stands out."""
    observed = statistics[0]
    draws = statistics[1:]
    return float(np.mean(statistics >= observed)), (draws.mean() - observed) / (draws.std() or 1.0)
