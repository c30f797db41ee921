"""Partitions cut into blocks, and the passes over them that `_utils.split` asks for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats._utils.split import summed
from kmdstats.fitting.partitioned.allocator import reusing_memory
from kmdstats.fitting.partitioned.partition import add_items
from kmdstats.fitting.partitioned.partitions import changed_frame
from kmdstats.fitting.partitioned.passes import merged, reduce_tasks
from kmdstats.fitting.partitioned.shelves import Kept, Store
from kmdstats.fitting.partitioned.split import calls  # noqa: F401  (it teaches NumPy to `Tall`)
from kmdstats.fitting.partitioned.split.nodes import Block, Node, WholeBlock, nodes_behind, on_block
from kmdstats.fitting.partitioned.split.ranking import Ranking
from kmdstats.fitting.partitioned.split.tall import Atom, Tall

#: Dask's own work for a task takes longer than most passes take on a partition. So a task gets
#: about this many rows, unless that would leave fewer than this many tasks.
TASK_ROWS = 2_000_000
FEWEST_TASKS = 12


@dataclass(frozen=True)
class Cut:
    """One partition's ``blocks``, with a ``fingerprint`` of its rows and one of their ``order``."""

    blocks: list[pd.DataFrame]
    fingerprint: int
    order: int


def _described(cut: Cut, folder: Path | None) -> tuple[Any, Kept]:
    return ([(sum(map(len, cut.blocks)), cut.fingerprint, cut.order)],), Kept(cut, folder)


@dataclass(frozen=True)
class _Pass:
    """``function(*arguments)`` on each block, which also computes the nodes to be ``shelved``."""

    function: Callable[..., Any]
    arguments: Any
    shelved: list[Node]
    folder: Path | None


def _on_partition(
    work: _Pass, start: int, order: int, rows: Kept, *shelves: Kept
) -> tuple[Any, Any]:
    """The sum over one partition, and the values of each of its blocks that are to be kept."""
    cut = rows.load()
    # A partition that is read anew after the loss of a worker must match the shelves of the old.
    if cut.order != order:
        raise changed_frame()
    total = None
    kept = []
    for data, *loaded in zip(cut.blocks, *(shelf.load() for shelf in shelves)):
        block = Block(data, start, {token: v for each in loaded for token, v in each.items()})
        found = work.function(*on_block(work.arguments, block))
        total = merged(add_items, total, found)
        kept.append({node.token: node.on(block) for node in work.shelved})
        start += len(data)
    return total, Kept(kept, work.folder) if work.shelved else None


@reusing_memory()
def _on_batch(work: _Pass, *inputs: Sequence[Any]) -> tuple[Any, list[Any]]:
    """`_on_partition` for several, with a sequence of each of its arguments."""
    total = None
    kept = []
    for arguments in zip(*inputs):
        found, values = _on_partition(work, *arguments)
        total = merged(add_items, total, found)
        kept.append(values)
    return total, kept


def _batches(count: int, n: int, are_in_files: bool) -> list[slice]:
    """Which of ``count`` partitions share a task. Those that workers hold stay where they are."""
    tasks = min(count, max(FEWEST_TASKS, n // TASK_ROWS)) if are_in_files else count
    return [slice(j * count // tasks, (j + 1) * count // tasks) for j in range(tasks)]


class SplitRows:
    """The n rows of the delayed ``cuts``, which are read once and kept in the ``store``."""

    def __init__(self, cuts: Sequence[Any], store: Store) -> None:
        self._store = store
        tasks = [dask.delayed(_described)(cut, self._store.folder) for cut in cuts]
        (described,), parts = reduce_tasks(tasks)
        self._cuts = self._store.shelf(parts)
        sizes, fingerprints, self._orders = zip(*described)
        self.n = sum(sizes)
        self.fingerprint = sum(fingerprints) % 2**64
        self._starts = (np.cumsum(sizes) - sizes).tolist()
        self._batches = _batches(len(sizes), self.n, store.folder is not None)
        self.block = WholeBlock(self)
        self.ones = Atom(self, lambda block: np.ones(len(block.data)), [self.block], 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get their blocks from Dask, and nothing of this."""
        return type(None), ()

    def changed(self, change: Callable[[Cut], Cut]) -> SplitRows:
        """The rows after a ``change`` to each partition. These ones are closed."""
        task = dask.delayed(lambda kept: change(kept.load()))
        rows = SplitRows([task(kept) for kept in self._cuts.parts], Store())
        self.close()
        return rows

    def close(self) -> None:
        """Free the files that hold the rows and what was computed from them."""
        self._store.close()

    def sum(self, function: Callable[..., Any], arguments: Any) -> Any:
        nodes = nodes_behind(arguments)
        shelves = dict.fromkeys(node.shelf for node in nodes if node.shelf)
        shelved = [node for node in nodes if node.is_costly and node.shelf is None]
        # As a value of its own, so that a worker holds one copy and not one for each task.
        work = dask.delayed(_Pass(function, arguments, shelved, self._store.folder), traverse=False)
        of_rows = (self._starts, self._orders, self._cuts.parts)
        tasks = [
            dask.delayed(_on_batch)(work, *(each[batch] for each in of_rows), *kept)
            for batch, *kept in zip(self._batches, *(shelf.parts for shelf in shelves))
        ]
        total, parts = reduce_tasks(tasks)
        if shelved:
            shelf = self._store.shelf(parts)
            for node in shelved:
                node.shelve(shelf)
        return total

    def node(self, factory: Callable[..., Any], arguments: Any) -> Node:
        return Node(self, factory, arguments)

    def columns(
        self, function: Callable[..., Array], arguments: Any, width: int | None, is_costly: bool
    ) -> Tall:
        if width == 0:
            return Tall(self, {}, 0)
        return Atom(self, function, arguments, width or 1, is_costly).whole().as_vector(not width)

    def linear_sums(
        self, function: Callable[[Any, Array], Array], matrix: Node, columns: Tall
    ) -> Array:
        key = (function, matrix.token)
        atoms = list(columns.terms) or [self.ones]
        if new := [atom for atom in atoms if key not in atom.known]:
            sums = summed(lambda A, parts: function(A, np.hstack(parts)), matrix, new)
            for atom, part in zip(new, np.hsplit(sums, np.cumsum([atom.width for atom in new]))):
                atom.known[key] = part
        total = np.zeros((len(atoms[0].known[key]), columns.width))
        for atom, weights in columns.terms.items():
            total += atom.known[key] @ weights
        return total

    def ranking(self, keys: Tall) -> Ranking:
        return Ranking(keys)
