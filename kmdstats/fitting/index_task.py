"""A task for an index model, which hands on its tangent where a linear one hands on itself."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataError, UnsupportedError
from kmdstats.estimation.accuracy import allows_shortcuts, is_accurate, until_accurate
from kmdstats.estimation.estimate import Convergence
from kmdstats.estimation.kernel_estimate import KernelEstimate, SingularMomentsError, estimate_at
from kmdstats.estimation.problem import KernelProblem
from kmdstats.fitting.index.model import IndexModel, with_weighted_gram
from kmdstats.fitting.index.profile import minimum_index
from kmdstats.fitting.null_models import IndexNullModels
from kmdstats.fitting.task import Minimised, Task
from kmdstats.gram.backend import Backend
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import Weighted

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
            "No solution: the instruments say too little about this model for any coefficients to "
            "meet the moment conditions. See first_stage() of the fit with estimator='ols', and "
            "add an instrument; or report weak_iv_conf_set() of the default fit."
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
            backend = saved.backend(dataset)
            found, accurate = minimum(backend), not saved.is_truncated
        else:
            is_automatic = dataset.options.approximation == "auto"
            found, backend, accurate = until_accurate(
                dataset.backend,
                minimum,
                lambda each: not is_automatic or is_accurate(each),
                allows_shortcuts,
            )
        return Minimised(found, found.problem, backend, not accurate)

    @cached_property
    def tested(self) -> KernelEstimate:
        """At the tangent's own minimum, which a quantile's wider density moves a little."""
        return self.minimum.minimised()

    def null_models(self, linear: KernelEstimate | None = None) -> IndexNullModels:
        minimum = linear or self.minimum
        assert minimum.problem.tangent is not None
        gram = minimum.problem.tangent.projection or self._weighted(self._minimised.backend.gram)
        return IndexNullModels(self.dataset, self.dependence, minimum, minimum.problem, gram)

    def objective_at(self, params: dict[str, float]) -> float:
        model = self.dataset.index.model
        residuals = model.family.evaluate(model.outcome, self.dataset.index.at(params))[1]
        return float(self._minimised.backend.gram.inner((model.weights * residuals)[:, None])[0, 0])

    def objectives_along(self, name: str, grid: Array) -> Array:
        values, nulls = np.full((len(grid), 2), np.nan), self.null_models()
        for row, value in zip(values, grid):
            with suppress(DataError):
                least = nulls.profiled({name: value})[1]
                row[0] = self.objective_at({name: value}) if least is None else least
        return values
