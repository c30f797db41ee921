"""Rows in memory under the options of one fit: all that estimators and later tests draw on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.dummies import dummy_cells
from kmdstats.fitting.solution import Solution, kernel_record
from kmdstats.fitting.solver import KernelMinimum, SavedMinimum
from kmdstats.gram.backend import DENSE_ROWS, Backend
from kmdstats.gram.base import Gram
from kmdstats.inference.covariances.effective import effective_clusters
from kmdstats.inference.covariances.sandwich import (
    Covariance,
    Influence,
    covariance_of,
    influence_map,
    parameter_counts,
    sandwich,
    small_sample_factor,
)
from kmdstats.options import FitOptions
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.effects import FixedEffects
from kmdstats.record import KernelRecord

#: A kernel in more continuous variables than this has no low rank. A test then takes a factor.
LOW_RANK_VARIABLES = 3
TEST_RANK = 150


@dataclass(frozen=True)
class Task:
    """A ``dataset``, the ``options`` of a fit and the ``dependence`` of its rows.

    ``cluster_columns`` names the columns that the dependence read, and ``cautions`` are doubts
    about them. Everything else is computed on first use, so an estimator pays only for what it
    asks. With a ``saved`` minimum of Q, that is not sought again.
    """

    dataset: Dataset
    options: FitOptions
    dependence: Dependence
    cluster_columns: list[str]
    cautions: list[str]
    saved: SavedMinimum | None = None

    @cached_property
    def solutions(self) -> dict[str, Solution]:
        """What each estimator that has been run found."""
        return {}

    @cached_property
    def widenings(self) -> dict[str, Any]:
        """The selections of flexible controls that have been run."""
        return {}

    @cached_property
    def linear(self) -> Task:
        """The task of the linear model with an index model's terms."""
        return replace(self, dataset=self.dataset.with_link(None), saved=None)

    # The rows, as `recording.Rows` asks for them.

    @property
    def dropped(self) -> dict[str, int]:
        return self.dataset.sample.dropped

    @property
    def is_weighted(self) -> bool:
        return self.dataset.sample.weights is not None

    @property
    def n_absorbed(self) -> int:
        return self.dataset.transform.n_absorbed

    @cached_property
    def n_unnested(self) -> int:
        """The absorbed levels that are not nested in the clusters."""
        effects = self.dataset.transform.annihilator.effects
        return 0 if effects is None else effects.n_parameters_outside(self.dependence.cluster_codes)

    def influence(self, estimate: Estimate) -> Influence:
        return self.options.covariance.influence(estimate, self.dependence)

    def _counted_parameters(self, estimate: Estimate) -> int | None:
        """Those of the small-sample factor; None if there is to be none."""
        if not self.options.small_sample:
            return None
        return int(parameter_counts(estimate.expansion, self.n_unnested).max())

    def small_sample_factor(self, estimate: Estimate) -> float:
        """For independent rows."""
        k = self._counted_parameters(estimate)
        return 1.0 if k is None else small_sample_factor(None, self.dependence.n, k)

    def covariance(
        self, estimate: Estimate, influence: Influence | None = None, change: Array | None = None
    ) -> Covariance:
        """Under this task's options: of ``estimate``, or of another ``influence`` like its own.

        With a matrix ``change``, it is that of these combinations of the estimates.
        """
        pooled_meat = self.options.covariance.pooled_meat
        if influence is None and pooled_meat is not None:
            meat = self.small_sample_factor(estimate) * pooled_meat(estimate)
            to_estimates = influence_map(estimate)
            return sandwich(to_estimates if change is None else change @ to_estimates, meat)
        influence = influence or self.influence(estimate)
        return covariance_of(influence, self.dependence, self._counted_parameters(estimate), change)

    def effective_clusters(self, estimate: Estimate) -> Array:
        return effective_clusters(estimate, self.dependence)

    # Effects that lie within the groups of dependent rows.

    @cached_property
    def nested_cells(self) -> list[Cells]:
        """The effects, absorbed or entered as dummies, whose cells each lie in one such group."""
        if not (groupings := self.dependence.groupings):
            return []
        effects = self.dataset.transform.annihilator.effects
        every = [*(effects.effects if effects else ()), *dummy_cells(self.dataset)]
        return [cells for cells in every if any(map(cells.is_nested_in, groupings))]

    @property
    def n_crossing(self) -> int:
        """The controls and `n_unnested`, less the dummies that are nested in the clusters.

        Those too leave the sums over clusters as noisy as they were.
        """
        count = len(self.dataset.transform.to_controls) + self.n_unnested
        clusterings = self.dependence.cluster_codes
        dummies = dummy_cells(self.dataset) if clusterings else []
        nested = [cells for cells in dummies if any(map(cells.is_nested_in, clusterings))]
        return count - (FixedEffects(nested, None).n_parameters - 1 if nested else 0)

    # The minimum of Q.

    def minimise_with(self, gram: Gram) -> KernelEstimate:
        """The minimum of ρ′Kρ for a ``gram`` that already carries the weights and controls."""
        return self.dataset.solver.minimise(gram, self.options.maxiter)

    @cached_property
    def kernel_minimum(self) -> KernelMinimum:
        dataset = self.dataset
        if self.saved is None:
            return dataset.solver.search(dataset.backend, self.options)
        backend = replace(
            Backend.exact(dataset.space, dataset.kernel_map),
            landmarks=self.saved.landmarks,
            takes_shortcuts=self.saved.takes_shortcuts,
        )
        return dataset.solver.rebuild(backend, self.saved, self.options)

    @property
    def minimum(self) -> KernelEstimate:
        """The minimum of Q, with or without its diagonal as the options say."""
        return self.kernel_minimum.estimate

    @cached_property
    def tested(self) -> KernelEstimate:
        """The V-statistic's arrays at `minimum`, which is where the model is tested."""
        return self.dataset.solver.tested(self.kernel_minimum)

    @property
    def with_quick_kernel(self) -> Task:
        """The task itself, or one with a factor in place of a kernel that has no low rank.

        Any positive semidefinite kernel gives a valid test, so where no estimate depends on it, the
        factor approximates nothing.
        """
        # A task that cached itself would keep its rows until the cycle collector ran.
        return self._with_kernel_factor or self

    @cached_property
    def _with_kernel_factor(self) -> Task | None:
        dataset = self.dataset
        space = dataset.space
        n_continuous = np.count_nonzero(~space.categorical & ~space.summary.two_valued)
        is_free = dataset.options.approximation == "auto" and dataset.options.rank is None
        if not is_free or n_continuous <= LOW_RANK_VARIABLES or len(space.values) <= DENSE_ROWS:
            return None
        options = replace(dataset.options, approximation="lowrank", rank=TEST_RANK)
        return replace(self, dataset=dataset.with_kernel(options, dataset.kernel_map), saved=None)

    @property
    def kernel(self) -> KernelRecord:
        backend = self.kernel_minimum.backend
        return kernel_record(
            self.dataset.space,
            self.dataset.kernel_map,
            None if backend.landmarks is None else backend.landmarks.rank,
            backend.trace_share,
            self.kernel_minimum.is_truncated,
        )

    @cached_property
    def exogenous(self) -> Array:
        """Which of `minimum`'s free parameters are exogenous."""
        return self.dataset.exogenous_at(self.minimum)

    @property
    def endogenous(self) -> list[str]:
        return list(compress(self.minimum.problem.model.names, ~self.exogenous))

    def with_dependence(self, dependence: Dependence) -> Task:
        """The task under another dependence, which leaves the minimum of Q where it is."""
        other = replace(self, dependence=dependence)
        if "kernel_minimum" in vars(self):
            vars(other)["kernel_minimum"] = self.kernel_minimum
        return other

    def for_saving(self) -> Task:
        """The task with its kernel and, if it has been sought, its minimum as plain numbers."""
        if "kernel_minimum" not in vars(self):
            return self
        dataset = replace(self.dataset, saved_map=self.dataset.kernel_map)
        return replace(self, dataset=dataset, saved=self.kernel_minimum.saved())
