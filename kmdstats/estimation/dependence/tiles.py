"""Points cut into small tiles by a k-d tree, each with the later points that may lie within reach.

Weights between a tile and its surroundings form a small dense block, so a sum over all pairs within
reach takes time in proportion to their number.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from kmdstats._utils.arrays import Array, row_dots, spans

#: Larger tiles waste distances on pairs that are out of reach, and smaller ones time in Python.
TILE_POINTS = 128
#: The surroundings of a tile are split into pieces of at most this many points.
MOST_NEARBY = 20_000


@dataclass(frozen=True)
class Tile:
    """A run of ``own`` points, and the positions of some or all that lie ``nearby``.

    Those are the tile's own and later ones. ``has_own`` says that this piece starts with the own.
    """

    own: slice
    nearby: Array
    has_own: bool


def _leaves(root: Any) -> Iterator[slice]:
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node.lesser is None:
            yield slice(node.start_idx, node.end_idx)
        else:
            waiting += [node.greater, node.lesser]


def _touching(lows: Array, highs: Array, reach: float) -> sparse.csr_array:
    """For each box, itself and the later boxes that lie within ``reach`` of it."""
    centres = (lows + highs) / 2
    # Two boxes can touch only if their centres are within the reach and the larger diameter.
    found = cKDTree(centres).query_ball_point(centres, reach + np.linalg.norm(highs - lows, axis=1))
    one = np.repeat(np.arange(len(centres)), [len(others) for others in found])
    other = np.concatenate(found)
    gaps = np.maximum(np.maximum(lows[other] - highs[one], lows[one] - highs[other]), 0)
    is_close = row_dots(gaps, gaps) <= reach**2
    pairs = np.sort([one[is_close], other[is_close]], axis=0)
    return sparse.csr_array((np.ones(is_close.sum()), tuple(pairs)))


def tiles_of(points: Array, reach: float) -> tuple[Array, list[Tile]]:
    """An order of the distinct (n, d) ``points``, and tiles in it with each near pair just once."""
    tree = cKDTree(points, leafsize=TILE_POINTS)
    in_order = points[tree.indices]
    leaves = list(_leaves(tree.tree))
    starts = [leaf.start for leaf in leaves]
    lows = np.minimum.reduceat(in_order, starts)
    highs = np.maximum.reduceat(in_order, starts)
    touching = _touching(lows, highs, reach)
    positions = np.arange(len(points))
    tiles = []
    for leaf, low, high, close in zip(
        leaves, lows, highs, np.split(touching.indices, touching.indptr[1:-1])
    ):
        candidates = np.concatenate([positions[leaves[other]] for other in close])
        places = in_order.take(candidates, axis=0)
        gaps = places - np.minimum(np.maximum(places, low), high)
        nearby = candidates[row_dots(gaps, gaps) <= reach**2]
        for part in spans(len(nearby), MOST_NEARBY):
            tiles.append(Tile(leaf, nearby[part], not part.start))
    return tree.indices, tiles
