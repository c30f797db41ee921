"""The solver of counts and quantiles.

Each estimate that it returns is that of the weighted linear model which agrees with the index model
to first order at the solution. Covariances and tests then need no code of their own.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataError
from kmdstats.estimation.accuracy import allows_shortcuts, is_accurate, until_accurate
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.kernel_estimate import KernelEstimate, SingularMomentsError, estimate_at
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.projection import Identity
from kmdstats.fitting.index.model import IndexModel, UnboundedError, with_weighted_gram
from kmdstats.fitting.index.profile import local_minimum, minimum_index
from kmdstats.fitting.index.regression import PATIENT_STEPS, quantile_regression
from kmdstats.fitting.solver import KernelMinimum, SavedMinimum, Solver
from kmdstats.formula.link import Link
from kmdstats.gram.backend import Backend
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import Weighted
from kmdstats.inference.identification.null_imposed import Restricted, restrict
from kmdstats.options import FitOptions
from kmdstats.residuals.families import Quantile

#: Plain quantile regression is convex, so it can do with this share of the automatic width.
SHARPER = 0.02
#: Up to this many rows a family's mean too is searched globally, and not just on failure.
SCANNED_ROWS = 20_000
#: Iterations for the other parameters when some are held, starting near their solution.
PROFILE_ITERATIONS = 50


def _plain_gram(problem: KernelProblem) -> Gram:
    assert problem.tangent is not None and problem.tangent.gram is not None
    return problem.tangent.gram


@dataclass(frozen=True)
class IndexSolver(Solver):
    """For a ``model`` whose plain regression has the (n,) index ``start``.

    ``exogenous`` marks the coefficients of exogenous regressors, and ``refines`` says whether a
    low-rank kernel must be as good as exact.
    """

    model: IndexModel
    start: Array
    link: Link
    exogenous: Array
    refines: bool

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def details(self) -> dict[str, str]:
        """Rows for the summary."""
        family = self.model.family
        if not isinstance(family, Quantile):
            return {"Model": family.description}
        source = "given" if self.link.smoothing else "automatic"
        return {
            "Model": f"quantile {family.level:g}",
            "Smoothing width": f"{family.width:.4g} ({source})",
        }

    @property
    def regression(self) -> IndexSolver:
        """The model as it is fitted without instruments, whose solution is its ``start``."""
        return self._sharper or self

    @cached_property
    def _sharper(self) -> IndexSolver | None:
        """A quantile model with a narrower automatic width; None for any other."""
        family = self.model.family
        if not isinstance(family, Quantile) or self.link.smoothing:
            return None
        model = replace(self.model, family=replace(family, width=SHARPER * family.width))
        start = quantile_regression(model, self.start, family.width)
        return replace(self, model=model, start=start)

    def without_instruments(self) -> KernelEstimate:
        """The estimate of `regression`."""
        solver = self.regression
        linear = solver.model.tangent(solver.start)
        identity = Identity(len(solver.start))
        problem = KernelProblem(
            linear.model, linear.transform, linear.equation_roots, identity, tangent=linear.tangent
        )
        estimate = solver._estimate(problem, solver.start, Convergence())
        # With as many instruments as parameters, no misfit is left for a wrong model's covariance.
        return replace(estimate, smoothed_residuals=0 * estimate.smoothed_residuals)

    def at(self, params: Mapping[str, float], pooled: Array | None = None) -> Array:
        """The index for the coefficients in ``params``; those marked ``pooled`` are fitted anew."""
        model = self.model if pooled is None else self.model.pooling(pooled)
        at_start = model.coefficients(self.start)
        move = np.array([params[name] - at_start[name] for name in model.names])
        near = model.reweighted(model.family.evaluate(model.outcome, self.start)[2])
        guess = self.start + near.net(model.regressors) @ move
        with suppress(UnboundedError):
            if (index := model.solved(guess, steps=PATIENT_STEPS)) is not None:
                return index
        raise DataError("The controls cannot be fitted at these values. Try less extreme ones.")

    def _estimate(
        self, problem: KernelProblem, index: Array, convergence: Convergence
    ) -> KernelEstimate:
        """The estimate of the linearised ``problem`` at ``index``."""
        coefficients = np.array(list(self.model.coefficients(index).values()))
        try:
            return estimate_at(problem, coefficients, convergence)
        except SingularMomentsError as error:
            if convergence.converged:
                raise
            raise SingularMomentsError(
                "No solution: the instruments say too little about this model for any coefficients "
                "to meet the moment conditions. See first_stage() of the fit with estimator='ols', "
                "and add an instrument; or report weak_iv_conf_set() of the default fit."
            ) from error

    def _weighted(self, kernel: Gram) -> Gram:
        roots = self.model.base.root_weights
        return kernel if roots is None else Weighted(kernel, roots)

    def _lowest_index(self, gram: Gram, maxiter: int) -> tuple[Array, Convergence]:
        scans = len(self.start) <= SCANNED_ROWS or self.link.quantile is not None
        return minimum_index(self.model, gram, self.start, self.exogenous, maxiter, scans)

    def _with_kernel(self, kernel: Gram, index: Array, convergence: Convergence) -> KernelEstimate:
        problem = self.model.tangent(index).with_gram(kernel)
        assert problem.tangent is not None
        problem = replace(problem, tangent=replace(problem.tangent, gram=self._weighted(kernel)))
        return self._estimate(problem, index, convergence)

    def minimise(self, gram: Gram, maxiter: int) -> KernelEstimate:
        index, convergence = self._lowest_index(gram, maxiter)
        problem = with_weighted_gram(self.model.tangent(index), gram)
        return self._estimate(problem, index, convergence)

    def search(self, backend: Backend, options: FitOptions) -> KernelMinimum:
        def minimum(trial: Backend) -> KernelEstimate:
            index, convergence = self._lowest_index(self._weighted(trial.gram), options.maxiter)
            return self._with_kernel(trial.gram, index, convergence)

        estimate, backend, accurate = until_accurate(
            backend, minimum, lambda each: not self.refines or is_accurate(each), allows_shortcuts
        )
        return KernelMinimum(estimate, estimate.problem, backend, not accurate)

    def rebuild(self, backend: Backend, saved: SavedMinimum, options: FitOptions) -> KernelMinimum:
        estimate = self._with_kernel(backend.gram, self.at(saved.params), saved.convergence)
        return KernelMinimum(estimate, estimate.problem, backend, saved.is_truncated)

    def tested(self, minimum: KernelMinimum) -> KernelEstimate:
        """At the linearised model's minimum, which a quantile's wider density moves a little."""
        return minimum.estimate.minimised()

    def objective_at(self, minimum: KernelMinimum, params: dict[str, float]) -> float:
        residuals = self.model.family.evaluate(self.model.outcome, self.at(params))[1]
        return float(minimum.backend.gram.inner((self.model.weights * residuals)[:, None])[0, 0])

    def _profiled(
        self, problem: KernelProblem, held: dict[str, float], start: dict[str, float]
    ) -> tuple[Array, float | None]:
        """The index at the minimum given ``held``, and ρ′Kρ there if any parameter is free."""
        pooled = self.exogenous & ~np.isin(self.model.names, list(held))
        index = self.at(start | held, pooled)
        model = self.model.fix(held)
        if not model.names:
            return index, None
        point = local_minimum(model, _plain_gram(problem), index, PROFILE_ITERATIONS).best.point
        return point.params, point.value

    def objectives_along(self, minimum: KernelMinimum, name: str, grid: Array) -> Array:
        """The second column is missing, since an index model has no U-statistic."""
        values = np.full((len(grid), 2), np.nan)
        for row, value in zip(values, grid):
            with suppress(DataError):
                least = self._profiled(minimum.problem, {name: value}, minimum.estimate.params)[1]
                row[0] = self.objective_at(minimum, {name: value}) if least is None else least
        return values

    def restricted(
        self, problem: KernelProblem, held: dict[str, float], start: dict[str, float]
    ) -> Restricted:
        index = self.at(held, ~np.isin(self.model.names, list(held)))
        linear = with_weighted_gram(self.model.tangent(index), _plain_gram(problem))
        return restrict(linear, held, self.model.coefficients(index))

    def minimum_given(
        self, problem: KernelProblem, held: dict[str, float], start: dict[str, float]
    ) -> dict[str, float]:
        return self.model.fix(held).coefficients(self._profiled(problem, held, start)[0])
