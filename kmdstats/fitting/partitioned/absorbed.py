"""The kernel's passes over split rows, from whose columns the absorbed effects are removed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kmdstats._utils.arrays import ones_beside, side_by_side
from kmdstats._utils.split import by_rows, summed
from kmdstats.estimation.expansion import expand
from kmdstats.fitting.partitioned.partition import BlockEffects, Partition
from kmdstats.fitting.task import Task
from kmdstats.formula.specification import Specification
from kmdstats.inference.identification.kernel_strength import linear_instruments
from kmdstats.partialling.collinearity import vanished


@dataclass(frozen=True)
class AbsorbedPasses:
    """`Passes` over the rows of a ``task``, whose blocks already hold its whole clusters."""

    task: Task

    @property
    def specification(self) -> Specification:
        return self.task.dataset.specification

    @property
    def effects(self) -> Any:
        return self.task.dataset.within.annihilator.effects

    @cached_property
    def _partition(self) -> Partition:
        dataset = self.task.dataset
        within = dataset.within
        values = dataset.space.values
        # The passes see only what the effects leave, and would take rounding error for variation.
        expand(dataset.problem())
        plain = linear_instruments(values, dataset.space)
        # The effects span a constant, and rounding in their sums grows with the columns' means.
        plain = by_rows(np.subtract, plain, plain.mean(axis=0), width=plain.shape[1])
        instruments = within(plain)
        instruments = instruments * ~vanished(plain, within.unweigh(instruments), centred=True)
        dependence = self.task.dependence
        is_clustered = not dependence.is_independent
        return Partition(
            side_by_side([within(dataset.evaluation.stacked()), instruments]),
            within.weigh(ones_beside(values))[:, 0],
            values,
            by_rows(lambda own: own.codes, dependence).astype(int) if is_clustered else None,
            BlockEffects(self.effects, None if is_clustered else self.effects.leverage),
        )

    def sums(
        self, work: Callable[[Partition], tuple[Any, ...]], groups: Sequence[str] = ()
    ) -> tuple[Any, ...]:
        return summed(work, self._partition)
