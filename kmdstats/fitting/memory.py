"""Rows in memory as a source."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.clusters import cluster_codes, cluster_parts, require_clusters
from kmdstats.data.neighbours import in_common_steps, neighbour_cautions
from kmdstats.data.sample import Sample
from kmdstats.errors import DataError, OptionError, listing
from kmdstats.estimation.dependence.persistence import Persistence, chosen_lags
from kmdstats.estimation.dependence.serial import Serial
from kmdstats.fitting.caveats import disorder
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators import solution_of
from kmdstats.fitting.index.solver import require_outcome
from kmdstats.fitting.index_task import IndexTask
from kmdstats.fitting.partitioned.chunks import findings_in_chunks, needs_chunks
from kmdstats.fitting.screening import needs_screening
from kmdstats.fitting.source import Findings, validated
from kmdstats.fitting.task import Task
from kmdstats.formula.rivals import ignored_effects
from kmdstats.formula.specification import Specification
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.inference.covariances.effective import effective_clusters
from kmdstats.inference.covariances.sandwich import corrected_map
from kmdstats.options import FitOptions, ModelOptions


@dataclass(frozen=True)
class MemorySource:
    """A dataset, and the user's ``frame``, in which a fit can look up its clusters."""

    dataset: Dataset
    frame: pd.DataFrame

    @classmethod
    def of(
        cls,
        specification: Specification,
        sample: Sample,
        frame: pd.DataFrame,
        options: ModelOptions,
    ) -> MemorySource:
        dataset = Dataset(specification, sample, options)
        values = dataset.space.values
        outcomes = dataset.evaluation.outcomes(specification.parameters.start)
        require_outcome(specification, outcomes)
        pairs = np.argwhere((outcomes[:50, :, None] == values[:50, None, :]).all(axis=0))
        copies = [e for e, j in pairs if np.array_equal(outcomes[:, e], values[:, j])]
        factorised = dataset.factorised if needs_screening(specification) else None
        checked = validated(specification, options, dataset.space.summary, copies, factorised)
        return cls(
            dataset if checked is specification else replace(dataset, specification=checked), frame
        )

    @property
    def specification(self) -> Specification:
        return self.dataset.specification

    @property
    def options(self) -> ModelOptions:
        return self.dataset.options

    def require_support(self, features: Iterable[str]) -> None:
        """Rows in memory support everything."""

    def findings(self, estimator: str, options: FitOptions, groups: Sequence[Any]) -> Findings:
        frame, sample = self.frame, self.dataset.sample
        known = {*frame.columns, *frame.index.names, *sample.columns.values}
        codes, columns, cautions = [], list[str](), list[str]()
        for parts in (cluster_parts(given, known) for given in groups):
            own, doubts = cluster_codes(
                [(k, sample.aligned(v, frame, "groups")) for k, v in parts.items()]
            )
            require_clusters(int(own.max()) + 1)
            codes.append(own)
            columns += [name for name in parts.values() if isinstance(name, str)]
            cautions += doubts
        times = self._times(options)
        if times is None and (options.maxlags or options.chooses_lags):
            cautions += disorder(sample.index)
        if times is not None:
            clock = self.specification.clock
            doubtful = clock.period_doubts(sample.columns.values)
            cautions += [each for each in doubtful if each not in self.specification.cautions]
            cautions += neighbour_cautions(clock, sample, times, options.maxlags)
        kind = Task if self.specification.link is None else IndexTask
        task = kind(self.dataset, options, codes, columns, cautions, times=times)
        found = (
            findings_in_chunks(task)
            if needs_chunks(task, estimator)
            else findings_of(task, estimator)
        )
        if found.solution.strength is not None:
            return found
        # This estimator uses no instruments. The task, which others may reuse, is not told.
        return replace(found, cautions=found.cautions + ignored_effects(self.dataset.evaluation))

    def _times(self, options: FitOptions) -> tuple[Array, Array] | None:
        """Each row's unit and period for a covariance that goes by them."""
        clock, sample = self.specification.clock, self.dataset.sample
        pools = COVARIANCES[options.cov_type].pools_units
        if pools and clock.time is None:
            raise OptionError(
                f"cov_type={options.cov_type!r} adds up the rows of each period. Build the model "
                "from a formula with time=, as in kmd(formula, data, time='year', unit='firm')."
            )
        if not clock.names:
            return None
        places = clock.places(sample.columns.values, len(sample.columns), repeats=pools)
        if options.maxlags is None and not options.chooses_lags:
            return None
        units, periods = (each[sample.used] for each in places)
        if gaps := np.count_nonzero(units < 0):
            raise DataError(
                f"{listing(clock.names)} is missing in {gaps:,} of the rows used, so they have no "
                "place in time. Drop those rows."
            )
        periods -= periods.min()
        if not periods.any():
            raise DataError(f"cov_type={options.cov_type!r} needs several periods; there is one.")
        series = np.zeros_like(units) if pools else units
        return series, in_common_steps(series, periods)


def findings_of(task: Task, estimator: str) -> Findings:
    """Run an estimator on a task, which may already have served another."""
    if task.options.chooses_lags and task.options.maxlags is None:
        pilot = solution_of(task, estimator).estimate
        lags = chosen_lags(pilot.scores(), Serial(pilot.n, 0, task.times))
        task = task.with_lags(lags)
    dependence, sample = task.dependence, task.dataset.sample
    solution = solution_of(task, estimator)
    influence = task.influence(solution.estimate)
    persistence = None
    if isinstance(dependence, Serial):
        own = slice(influence.leading)
        to_params = influence.to_estimates[own, own]
        persistence = Persistence.of(influence.scores[:, own], to_params, dependence)
    return Findings(
        solution,
        corrected_map(influence, dependence),
        dependence.meats(influence.scores),
        len(sample),
        sample.dropped,
        sample.weights is not None,
        dependence.clusters,
        task.cautions,
        effective_clusters(solution.estimate, dependence),
        persistence=persistence,
        n_unnested=task.n_unnested,
        task=task,
    )
