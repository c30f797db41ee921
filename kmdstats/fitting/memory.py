"""Rows in memory as a source."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.clusters import cluster_codes, cluster_parts, require_clusters
from kmdstats.data.sample import Sample
from kmdstats.fitting.caveats import disorder
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators import ESTIMATORS
from kmdstats.fitting.screening import needs_screening
from kmdstats.fitting.source import Findings, validated
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.inference.covariances import COVARIANCES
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
        outcomes = dataset.evaluation.outcomes(specification.parameters.start)
        values = dataset.space.values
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
        cautions += disorder(sample.index) if options.maxlags else []
        return findings_of(Task(self.dataset, options, codes, columns, cautions), estimator)


def findings_of(task: Task, estimator: str) -> Findings:
    """Run an estimator on a task, which may already have served another."""
    dependence, sample = task.dependence, task.dataset.sample
    solution = ESTIMATORS[estimator](task)
    influence = COVARIANCES[task.options.cov_type].influence(solution.estimate, dependence)
    effects = task.dataset.transform.annihilator.effects
    return Findings(
        solution,
        influence.to_estimates,
        dependence.meats(influence.scores),
        len(sample),
        sample.dropped,
        sample.weights is not None,
        dependence.clusters,
        task.cautions,
        0 if effects is None else effects.n_parameters_outside(task.groups),
        task,
    )
