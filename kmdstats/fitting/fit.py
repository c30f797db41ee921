"""A finished fit, and how one comes from rows in memory."""

from __future__ import annotations

from dataclasses import dataclass

from kmdstats._utils.arrays import Array
from kmdstats.errors import NoDataError
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.estimate import Estimate
from kmdstats.fitting.estimators import Estimator
from kmdstats.fitting.recording import make_record
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.record import Record
from kmdstats.report.outcomes import HypothesisTest

#: For each absorbed effect: the sorted keys of its cells, and their (cells, slopes, q) values.
#: One more column holds values that cancel on just those rows that the fit's data determine.
EffectValues = list[tuple[Array, Array]]


@dataclass
class Fit:
    """The one object that post-estimation takes.

    ``task`` is None when the rows are not at hand. The fields after it are filled in on
    first use, and are kept when the rows are removed.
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


def fit_task(task: Task, estimator: Estimator) -> Fit:
    """Run an estimator on a task, which may already have served another."""
    dataset = task.dataset
    estimator.require_support(dataset.specification, dataset.options, task.options)
    if task.dependence.is_tuned_by_data:
        pilot = task.with_dependence(Independent(task.dependence.n))
        scores = estimator.solution(pilot).estimate.scores()
        task = pilot.with_dependence(task.dependence.tuned(scores))
    record = make_record(dataset.specification, estimator, estimator.solution(task), task, task)
    return Fit(dataset.specification, record, estimator, task)
