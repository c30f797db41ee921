"""Fixed effects of split rows: one whose cells each lie in a block, and others that cross them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one
from kmdstats._utils.sparse_products import scaled_both, transposed_times
from kmdstats._utils.split import Split, by_rows, per_block, summed
from kmdstats.fitting.partitioned.partitions import effect_column
from kmdstats.fitting.partitioned.split.nodes import Block, Node
from kmdstats.fitting.partitioned.split.rows import SplitRows
from kmdstats.fitting.partitioned.split.tall import Atom, Tall
from kmdstats.partialling import solvers
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.dummies import EffectDummies
from kmdstats.partialling.effects import shared_levels
from kmdstats.partialling.transform import Transform

#: What the effects leave of this many columns is kept, and of more it is computed when needed.
KEPT_COLUMNS = 32


@dataclass(frozen=True)
class Levels:
    """What is known of the effects' levels before any fit.

    ``counts`` has each effect's number of cells, and ``n_groups`` that of the connected groups of
    each pair of effects. ``keys`` has each one's sorted keys, and None for the ``largest``.
    """

    counts: list[int]
    n_groups: dict[tuple[int, int], int]
    keys: list[Array | None]
    largest: int

    def n_parameters(self, effects: Sequence[int]) -> int:
        shared = shared_levels(effects, lambda first, second: self.n_groups[first, second])
        return sum(self.counts[j] for j in effects) - shared


def cells_on(block: Block, keys: list[Array | None]) -> list[Cells]:
    """Each effect's cells: numbered by its ``keys``, or without any, within this block."""
    cells = []
    for j, known in enumerate(keys):
        codes, occurring = pd.factorize(block.data[effect_column(j)].to_numpy())
        if known is None:
            cells.append(Cells(codes))
        else:
            cells.append(Cells(np.searchsorted(known, occurring)[codes], count=len(known)))
    return cells


def _dummies(
    keys: list[Array | None], block: Block, roots: Array | None, squares: Array | None = None
) -> EffectDummies:
    cells = cells_on(block, keys)
    place = next((j for j, known in enumerate(keys) if known is None), len(cells))
    if place == len(cells):  # every effect crosses the blocks, so one of zeros takes the place
        n = len(block.data)
        cells.append(Cells(np.zeros(n, dtype=int), np.zeros((n, 1))))
    return EffectDummies(cells, roots, place, squares)


def _other_sums(dummies: EffectDummies, parts: list[Array]) -> tuple[Array, Array]:
    sums = np.hstack([transposed_times(dummies.dummies, columns) for columns in parts])
    return dummies.other_sums(sums), np.hstack([column_dots(columns, columns) for columns in parts])


class SplitEffects(Split):
    """`FixedEffects` for split rows, whose part on a block is an `EffectDummies`.

    An effect whose ``keys`` are None has whole cells in each block, and is D₁ there. The reduced
    system of the others is the sum of those of the blocks.
    """

    def __init__(
        self, rows: SplitRows, levels: Levels, keys: list[Array | None], root_weights: Array | None
    ) -> None:
        self.rows = rows
        self._levels = levels
        self._keys = keys
        dummies = partial(_dummies, keys)
        reduced, squares = sparse.csr_array((0, 0)), np.empty(0)
        if any(known is not None for known in keys):
            alone = per_block(dummies, rows.block, root_weights)
            reduced, squares = summed(lambda own: (own.reduced(), own.other_squares), alone)
        self._scale = 1 / np.sqrt(nonzero_or_one(squares))[:, None]
        self._reduced = scaled_both(reduced, self._scale) if len(squares) else reduced
        self._local = Node(rows, dummies, (rows.block, root_weights, squares), is_costly=True)

    def on(self, block: Block) -> EffectDummies:
        return self._local.on(block)

    def inputs(self) -> Node:
        return self._local

    def __copy__(self) -> SplitEffects:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"rows": None, "_local": self._local}

    def reweighted(self, root_weights: Array) -> SplitEffects:
        return SplitEffects(self.rows, self._levels, self._keys, root_weights)

    @property
    def n_parameters(self) -> int:
        return self._levels.n_parameters(range(len(self._keys)))

    def n_parameters_outside(self, clusterings: Sequence[Array]) -> int:
        if not clusterings:
            return self.n_parameters
        cells = per_block(partial(cells_on, keys=self._keys), self.rows.block)
        outside = []
        for j, known in enumerate(self._keys):
            if known is not None:
                codes = by_rows(lambda own, j: own[j].codes, cells, j).astype(int)
                if not Cells(codes, count=len(known)).is_nested_in(clusterings[0]):
                    outside.append(j)
        return self._levels.n_parameters(outside) if outside else 1

    @cached_property
    def _solver(self) -> solvers.Solver:
        return solvers.sparse_solver(self._reduced)

    def solve_others(self, sums: Array, squares: Array) -> Array:
        return self._scale * self._solver(self._scale * sums, squares)

    def _images(self, atoms: list[Atom]) -> list[Atom]:
        ends = np.cumsum([atom.width for atom in atoms])
        levels = np.empty((0, ends[-1]))
        if len(self._scale):
            levels = self.solve_others(*summed(_other_sums, self, atoms))
        images = []
        for atom, others in zip(atoms, np.hsplit(levels, ends[:-1])):
            is_kept = atom.width <= KEPT_COLUMNS
            arguments = (self, atom, others)
            images.append(
                Atom(self.rows, EffectDummies.remove_given, arguments, atom.width, is_kept)
            )
            images[-1].known["within", self._local.token] = images[-1]
        return images

    def remove(self, columns: Any) -> Any:
        if not columns.shape[1]:
            return columns
        return columns.mapped(("within", self._local.token), self._images)

    @cached_property
    def leverage(self) -> Array:
        root = self._scale * solvers.pseudo_inverse_root(self._reduced.toarray())
        return by_rows(EffectDummies.exact_leverage, self, root, is_costly=True)


class SplitTransform(Transform):
    """Weighs tall columns atom by atom, so that what is known of those stays of use."""

    def _scaled(self, columns: Any, operation: np.ufunc, inverse: np.ufunc) -> Any:
        roots: Any = self.root_weights
        if roots is None or not columns.shape[1]:
            return columns
        (weights,) = roots.terms

        def images(atoms: list[Atom]) -> list[Atom]:
            found = [Atom(a.rows, operation, (a, roots[:, None]), a.width) for a in atoms]
            for atom, image in zip(atoms, found):
                image.known[inverse, weights.token] = atom
            return found

        return Tall.mapped(columns, (operation, weights.token), images)

    def weigh(self, columns: Array) -> Array:
        return self._scaled(columns, np.multiply, np.divide)

    def unweigh(self, columns: Array) -> Array:
        return self._scaled(columns, np.divide, np.multiply)
