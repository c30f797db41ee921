"""What it takes to read format 2, the format of release 0.2.0.

It kept the rows' dependence in pieces: lags among the fit's options, and clusters and times in the
task. Everything else that format 3 adds is a field with a default.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from kmdstats.estimation.dependence.base import Dependence, Independent
from kmdstats.estimation.dependence.clustered import Clustered, TwoWayClustered
from kmdstats.estimation.dependence.serial import DriscollKraay, Serial
from kmdstats.fitting.task import Task
from kmdstats.options import FitOptions

Fields = dict[str, Any]


def _dependence(task: Fields) -> Dependence:
    n = len(task["dataset"].sample)
    options = task["options"]
    maxlags = options["maxlags"]
    times = task.get("times")
    is_chosen = options.get("chooses_lags", False)
    if maxlags is not None and (maxlags or is_chosen or times is not None):
        kind = DriscollKraay if options["cov_type"] == "hac-groupsum" else Serial
        return kind(n, maxlags, times, is_chosen)
    ways = [Clustered(n, codes) for codes in task["groups"]]
    if len(ways) == 2:
        return TwoWayClustered(n, *ways)
    return ways[0] if ways else Independent(n)


def _task(fields: Fields) -> Task:
    kept = ("cov_type", "small_sample", "use_t", "statistic", "maxiter")
    return Task(
        fields["dataset"],
        FitOptions(**{name: fields["options"][name] for name in kept}),
        _dependence(fields),
        fields["cluster_columns"],
        fields["cautions"],
        fields["saved"],
    )


#: What to build from the fields of each class that has changed. Options wait for their task.
CLASSES: dict[str, Callable[[Fields], Any]] = {
    "fit_options": dict,
    "task": _task,
    "index_task": _task,
}
