"""A task for an index model, which hands on its tangent where a linear one hands on itself."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import DataError, UnsupportedError
from kmdstats.estimation.accuracy import is_accurate, until_accurate
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.index.model import IndexModel, with_weighted_gram
from kmdstats.estimation.index.profile import local_minimum, minimum_index
from kmdstats.estimation.kernel_estimate import KernelEstimate, SingularMomentsError, estimate_at
from kmdstats.estimation.problem import KernelProblem
from kmdstats.fitting.task import Minimised, Task
from kmdstats.gram.backend import Backend
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import Weighted
from kmdstats.inference.null_imposed import Restricted, restrict

#: Up to this many rows an exponential mean too is searched globally, and not just on failure.
SCANNED_ROWS = 20_000


def estimate_on(
    model: IndexModel, problem: KernelProblem, index: Array, convergence: Convergence
) -> KernelEstimate:
    """The estimate for the tangent ``problem`` at ``index``."""
    try:
        return estimate_at(problem, np.array([*model.coefficients(index).values()]), convergence)
    except SingularMomentsError as error:
        if convergence.converged:
            raise
        raise SingularMomentsError(
            "No solution: the instruments are too weak or too few for any coefficients to meet "
            "the moment conditions. See first_stage() of the fit with estimator='ols', and add an "
            "instrument; or report weak_iv_conf_set() of the default fit."
        ) from error


@dataclass(frozen=True)
class IndexTask(Task):
    def __post_init__(self) -> None:
        if self.options.statistic == "U":
            raise UnsupportedError(
                "statistic='U' is not available with family= or quantile=. For instruments that "
                "leave each row out, use estimator='efficient'."
            )

    def _weighted(self, gram: Gram) -> Gram:
        roots = self.dataset.transform.root_weights
        return gram if roots is None else Weighted(gram, roots)

    def _minimum(self, gram: Gram) -> tuple[Array, Convergence]:
        dataset, link = self.dataset, self.dataset.specification.link
        model, start = dataset.index.model, dataset.index.start
        exogenous = dataset.exogenous(dataset.model, np.zeros(len(model.names)))
        scans = len(start) <= SCANNED_ROWS or bool(link and link.quantile)
        return minimum_index(model, gram, start, exogenous, self.options.maxiter, scans)

    def minimise_with(self, gram: Gram) -> KernelEstimate:
        model, (index, convergence) = self.dataset.index.model, self._minimum(gram)
        return estimate_on(
            model, with_weighted_gram(model.tangent(index), gram), index, convergence
        )

    @cached_property
    def _minimised(self) -> Minimised:
        dataset, saved, model = self.dataset, self.saved, self.dataset.index.model

        def minimum(backend: Backend) -> KernelEstimate:
            if saved is None:
                index, convergence = self._minimum(self._weighted(backend.gram))
            else:
                index, convergence = dataset.index.at(saved.params), saved.convergence
            return estimate_on(
                model, model.tangent(index).with_gram(backend.gram), index, convergence
            )

        if saved is not None:
            backend = replace(
                Backend.exact(dataset.space, dataset.kernel_map), landmarks=saved.landmarks
            )
            found, accurate = minimum(backend), not saved.is_truncated
        else:
            is_automatic = dataset.options.approximation == "auto"
            found, backend, accurate = until_accurate(
                dataset.backend, minimum, lambda each: not is_automatic or is_accurate(each)
            )
        return Minimised(found, found.problem, backend, not accurate)

    @cached_property
    def tested(self) -> KernelEstimate:
        """At the tangent's own minimum, which a quantile's wider density moves a little."""
        return self.minimum.minimised()

    @property
    def is_linear(self) -> bool:
        return False

    def restricted(self, held: dict[str, float], start: dict[str, float]) -> Restricted:
        model = self.dataset.index.model
        index = self.dataset.index.at(held, ~np.isin(model.names, list(held)))
        problem = model.tangent(index).with_gram(self._minimised.backend.gram)
        return restrict(problem, held, model.coefficients(index))

    def minimum_given(self, held: dict[str, float]) -> dict[str, float]:
        model = self.dataset.index.model.fix(held)
        return model.coefficients(self._profiled(held)[0])

    def _profiled(self, held: dict[str, float]) -> tuple[Array, float]:
        """The index and ρ′Kρ at the minimum given ``held``."""
        index, gram = self.dataset.index, self._weighted(self._minimised.backend.gram)
        pooled = self.exogenous & ~np.isin(index.model.names, list(held))
        start, model = index.at(self.minimum.params | held, pooled), index.model.fix(held)
        if not model.names:
            return start, self.objective_at(held)
        point = local_minimum(model, gram, start, 50).best.point
        return point.params, point.value

    def objective_at(self, params: dict[str, float]) -> float:
        model = self.dataset.index.model
        residuals = model.family.evaluate(model.outcome, self.dataset.index.at(params))[1]
        return float(self._minimised.backend.gram.inner((model.weights * residuals)[:, None])[0, 0])

    def objectives_along(self, name: str, grid: Array) -> Array:
        values = np.full((len(grid), 2), np.nan)
        for row, value in zip(values, grid):
            with suppress(DataError):
                row[0] = self._profiled({name: value})[1]
        return values
