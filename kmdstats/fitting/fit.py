"""A finished fit, and how one comes from rows in memory."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import NoDataError, UnsupportedError
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.estimate import Estimate
from kmdstats.fitting.estimators import Estimator
from kmdstats.fitting.recording import make_record
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.record import Record
from kmdstats.report.outcomes import HypothesisTest

#: An estimate that is computed again agrees with the stored one to this relative error.
SAME_ESTIMATE = 1e-5
#: For each absorbed effect: the sorted keys of its cells, and their (cells, slopes, q) values.
#: One more column holds values that cancel on just those rows that the fit's data determine.
EffectValues = list[tuple[Array, Array]]


@dataclass
class Fit:
    """The one object that post-estimation takes.

    ``task`` is None when the rows are not at hand. The fields after it are filled in on
    first use, and are kept when the rows are removed. A fit on Dask has no task, but can read
    one anew as its ``split_task``.
    """

    specification: Specification
    record: Record
    estimator: Estimator
    task: Task | None = None
    default_test: HypothesisTest | None = None
    effects: EffectValues | None = None
    kernel_view: tuple[float, float | None, int | None] | None = None
    rsquared: float | None = None
    has_constant: bool | None = None
    split_task: Callable[[], AbstractContextManager[Task]] | None = None

    @property
    def params(self) -> dict[str, float]:
        """The reported estimates by name."""
        return dict(zip(self.record.names, self.record.params))

    def require_task(self, what: str) -> Task:
        """The task, or an error which says that ``what`` needs the rows."""
        if self.task is None:
            raise NoDataError(what)
        return self.task

    def estimate(self, what: str) -> Estimate:
        """The estimate with its rows' instruments and residuals, which ``what`` needs."""
        return self.estimator.solution(self.require_task(what)).estimate

    def current_estimate(self, what: str) -> Estimate:
        """`estimate`, unless the reported numbers were saved by a release that found others."""
        estimate = self.estimate(what)
        reported = [self.params[name] for name in estimate.params]
        if not np.allclose(list(estimate.params.values()), reported, rtol=SAME_ESTIMATE):
            raise UnsupportedError(
                "An earlier release computed this estimate in another way. Refit it."
            )
        return estimate


def fit_task(task: Task, estimator: Estimator) -> Fit:
    """Run an estimator on a task, which may already have served another."""
    dataset = task.dataset
    estimator.require_support(dataset.specification, dataset.options, task.options)
    with dataset.sharing_threads():
        if task.dependence.is_tuned_by_data:
            pilot = task.with_dependence(Independent(task.dependence.n))
            scores = estimator.solution(pilot).estimate.scores()
            task = pilot.with_dependence(task.dependence.tuned(scores))
        record = make_record(dataset.specification, estimator, estimator.solution(task), task, task)
    return Fit(dataset.specification, record, estimator, task)
