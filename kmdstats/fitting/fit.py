"""A finished fit, and the one road to it from any source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kmdstats._utils.arrays import Array
from kmdstats.errors import NoDataError
from kmdstats.fitting.assembly import make_record
from kmdstats.fitting.estimators import ESTIMATORS
from kmdstats.fitting.memory import findings_of
from kmdstats.fitting.source import Findings, Source, fit_features
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.options import FitOptions, choice
from kmdstats.record import Record
from kmdstats.report.outcomes import SPECIFICATION, HypothesisTest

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
    estimator: str = "kmd"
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


def _finished(
    specification: Specification, estimator: str, options: FitOptions, findings: Findings
) -> Fit:
    record, test = make_record(specification, options, findings), findings.test
    default = None if test is None else HypothesisTest._of(SPECIFICATION, "spectral", test)
    return Fit(specification, record, estimator, findings.task, default)


def fit_source(source: Source, estimator: str, options: FitOptions, groups: Sequence[Any]) -> Fit:
    """Run ``estimator`` on the rows of ``source``."""
    estimator = choice(estimator, "estimator", list(ESTIMATORS))
    source.require_support(fit_features(estimator, options, groups))
    if estimator == "kmd" and COVARIANCES[options.cov_type].fixed_kernel:
        source.options.require_fixed_kernel(f"cov_type={options.cov_type!r}")
    return _finished(
        source.specification, estimator, options, source.findings(estimator, options, groups)
    )


def refit(task: Task, estimator: str) -> Fit:
    """Another estimator on the same rows, with the same options."""
    if task.options.chooses_lags:
        task = task.with_lags(None)
    return _finished(
        task.dataset.specification, estimator, task.options, findings_of(task, estimator)
    )
