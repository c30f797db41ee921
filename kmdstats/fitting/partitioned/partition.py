"""Some rows as numbers, and what it takes to be a sequence of such partitions."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.formula.design import Design
from kmdstats.formula.specification import Specification
from kmdstats.inference.identification.kernel_strength import linear_instruments
from kmdstats.kernels.space import Space


@dataclass(frozen=True)
class Partition:
    """A partition's rows: √w Z as by `Evaluation.stacked`, √w, the conditioning values and any
    cluster codes. ``values`` gives a factor's values by its code."""

    columns: Array
    root_weights: Array
    conditioning: Array
    clusters: Array | None = None
    values: Callable[[str], Array] | None = None

    @property
    def dependence(self) -> Independent | Clustered:
        n = len(self.columns)
        return Independent(n) if self.clusters is None else Clustered(n, self.clusters)

    def with_design(self, design: Design) -> Array:
        """``columns``, and then √w times those of a ``design``."""
        assert self.values is not None
        matrix = design.matrix(self.values, len(self.columns))
        return side_by_side([self.columns, self.root_weights[:, None] * matrix])

    def rows(self, rows: Array | slice) -> Partition:
        return Partition(self.columns[rows], self.root_weights[rows], self.conditioning[rows])

    def with_instruments(self, space: Space) -> Array:
        """``columns``, and then √w times the linear instruments."""
        instruments = linear_instruments(self.conditioning, space)
        return side_by_side([self.columns, self.root_weights[:, None] * instruments])


class Passes(Protocol):
    """Rows that can be passed over a partition at a time."""

    @property
    def specification(self) -> Specification: ...

    def sums(
        self, work: Callable[[Partition], tuple[Any, ...]], groups: Sequence[str] = ()
    ) -> tuple[Any, ...]:
        """The sums of ``work`` over the partitions. No cluster of ``groups`` is split."""


def add_items(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Add two tuples item by item; lists are joined."""
    return tuple(map(operator.add, first, second))
