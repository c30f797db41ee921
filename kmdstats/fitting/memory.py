"""Rows in memory as a source."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.sample import Sample
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators import Estimator
from kmdstats.fitting.fit import Fit, fit_task
from kmdstats.fitting.index.setup import require_outcome
from kmdstats.fitting.lookup import FrameLookup
from kmdstats.fitting.partitioned.chunks import fit_in_chunks, needs_chunks
from kmdstats.fitting.screening import needs_screening
from kmdstats.fitting.source import validated
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.options import FitOptions, ModelOptions

#: Comparing this many rows first rules out nearly every pair of columns that differ.
SCREENED_ROWS = 50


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
        """Validate the model on the sample, and drop its collinear controls."""
        dataset = Dataset(specification, sample, options)
        values = dataset.space.values
        outcomes = dataset.evaluation.outcomes(specification.parameters.start)
        require_outcome(specification, outcomes)
        # Find the outcomes that are also conditioning variables.
        pairs = np.argwhere(
            (outcomes[:SCREENED_ROWS, :, None] == values[:SCREENED_ROWS, None, :]).all(axis=0)
        )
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

    def fit(self, estimator: Estimator, options: FitOptions, keywords: Mapping[str, Any]) -> Fit:
        lookup = FrameLookup(self.dataset, self.frame, options.cov_type)
        dependence = options.covariance.dependence(lookup, keywords)
        task = Task(self.dataset, options, dependence, lookup.columns, lookup.cautions)
        if needs_chunks(task, estimator):
            return fit_in_chunks(task, estimator)
        return fit_task(task, estimator)
