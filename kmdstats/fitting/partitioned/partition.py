"""Some rows as numbers, and what it takes to be a sequence of such partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.formula.specification import Specification
from kmdstats.inference.identification.kernel_strength import linear_instruments
from kmdstats.kernels.space import Space
from kmdstats.partialling.dummies import EffectDummies


@dataclass(frozen=True)
class BlockEffects:
    """The absorbed effects on some rows, with each row's ``leverage`` if they are independent."""

    own: EffectDummies
    leverage: Array | None

    def restored(self, residuals: Array, clusters: Array, power: float) -> Array:
        return self.own.restored(residuals, clusters, power)


@dataclass(frozen=True)
class Partition:
    """A partition's rows: √w Z as by `Evaluation.stacked`, √w, the conditioning values and any
    cluster codes.

    With absorbed ``effects``, the columns are net of them, and end with the linear instruments.
    """

    columns: Array
    root_weights: Array
    conditioning: Array
    clusters: Array | None = None
    effects: BlockEffects | None = None

    @property
    def dependence(self) -> Independent | Clustered:
        n = len(self.columns)
        return Independent(n) if self.clusters is None else Clustered(n, self.clusters)

    def rows(self, rows: Array | slice) -> Partition:
        return Partition(self.columns[rows], self.root_weights[rows], self.conditioning[rows])

    def with_instruments(self, space: Space) -> Array:
        """``columns``, and then √w times the linear instruments."""
        if self.effects is not None:
            return self.columns
        instruments = linear_instruments(self.conditioning, space)
        return side_by_side([self.columns, self.root_weights[:, None] * instruments])


class Passes(Protocol):
    """Rows that can be passed over a partition at a time."""

    @property
    def specification(self) -> Specification: ...

    @property
    def effects(self) -> Any:
        """The absorbed effects of all rows, if there are any."""

    def sums(
        self, work: Callable[[Partition], tuple[Any, ...]], groups: Sequence[str] = ()
    ) -> tuple[Any, ...]:
        """The sums of ``work`` over the partitions. No cluster of ``groups`` is split."""


def add_items(first: Any, second: Any) -> Any:
    """Add two sums, and tuples of them item by item. Lists are joined."""
    return tuple(map(add_items, first, second)) if type(first) is tuple else first + second
