"""Rows that depend on those within a distance of them, as in Conley (1999)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from kmdstats._utils.arrays import Array, nonzero_or_one, renumbered, spans
from kmdstats._utils.parallel import map_jobs
from kmdstats._utils.progress import track
from kmdstats._utils.validation import choice, whole_number
from kmdstats.errors import DataError, OptionError
from kmdstats.estimation.dependence.base import (
    Blocks,
    Dependence,
    Independent,
    Meat,
    Partition,
    Products,
    RowLookup,
)
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.dependence.serial import Serial
from kmdstats.estimation.dependence.tiles import TILE_POINTS, Tile, tiles_of

EARTH_RADIUS = 6_371.0
#: Pairs exactly at the cutoff, as on a grid, count whatever the rounding.
SLACK = 1 + 1e-9
#: The weights are kept between sums if they take at most this many bytes.
HELD_BYTES = 800_000_000
TILES_A_JOB = 32
#: A rough sum takes this many tiles, about 10,000 places.
ROUGH_TILES = 128
#: With fewer separate neighbourhoods the scores cancel, and the variance is near zero.
FEWEST_PLACES = 2.0
#: The side of a square whose area is that of a circle with radius one.
SIDE = np.sqrt(np.pi)
_ABOVE_DIAGONAL = ~np.tri(TILE_POINTS, dtype=bool)


def _distinct_rows(values: Array) -> tuple[Array, Array]:
    """The distinct rows of an (n, d) array, and each row's position among them."""
    positions = np.zeros(len(values), dtype=np.int64)
    for column in values.T:
        levels, codes = renumbered(column)
        positions = renumbered(positions * len(levels) + codes)[1]
        if positions.max() + 1 == len(values):
            break
    distinct = np.empty((positions.max() + 1, values.shape[1]))
    distinct[positions] = values
    return distinct, positions


def _on_the_sphere(degrees: Array) -> Array:
    """(n, 3) positions in kilometres, from latitudes and longitudes."""
    latitude, longitude = np.radians(degrees.T)
    across = np.cos(latitude)
    directions = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    return EARTH_RADIUS * np.column_stack(directions)


@dataclass(frozen=True)
class Spatial(Dependence):
    """wᵢⱼ is 1 for rows within ``cutoff`` of each other, or if it ``tapers`` 1 − dᵢⱼ / cutoff.

    ``coordinates`` is (n, 2), in degrees if it ``is_spherical``. With ``times``, which holds each
    row's unit and period, those weights hold within a period. Rows of one unit then also get
    Newey and West's weights up to ``maxlags`` (Hsiang 2010).
    """

    coordinates: Array
    cutoff: float
    tapers: bool = False
    is_spherical: bool = True
    times: tuple[Array, Array] | None = None
    maxlags: int = 0
    tag = "spatial"
    has_multipliers = False
    indefinite = "Conley's weights can do that; try kernel='bartlett' or a smaller cutoff."

    @classmethod
    def of(cls, rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
        cutoff = keywords["cutoff"]
        if isinstance(cutoff, bool) or not (
            isinstance(cutoff, Real) and 0 < float(cutoff) < np.inf
        ):
            raise OptionError(f"cutoff must be a positive distance, not {cutoff!r}.")
        kernel = choice(keywords.get("kernel", "uniform"), "kernel", ["uniform", "bartlett"])
        distance = keywords.get("distance", "spherical")
        is_spherical = choice(distance, "distance", ["spherical", "euclidean"]) == "spherical"
        coordinates = rows.coordinates(keywords["coordinates"], is_spherical)
        maxlags = keywords.get("maxlags")
        times = None
        if maxlags is not None and not rows.has_time:
            raise OptionError("maxlags needs periods. Build the model with time= and unit=.")
        if maxlags == "all":
            maxlags = None
        elif rows.has_time:
            maxlags = whole_number(maxlags or 0, "maxlags", 0)
            times = rows.times(not maxlags, maxlags)
        tapers = kernel == "bartlett"
        spatial = cls(rows.n, coordinates, float(cutoff), tapers, is_spherical, times, maxlags or 0)
        spatial._check_cutoff(rows)
        return spatial

    def _check_cutoff(self, rows: RowLookup) -> None:
        units = "in kilometres" if self.is_spherical else "in the coordinates' own units"
        if self._separate_places < FEWEST_PLACES:
            raise DataError(
                f"Within the cutoff of {self.cutoff:g}, most rows are neighbours of each other, "
                f"which leaves no variance to estimate. Use a smaller cutoff; it is {units}."
            )
        positions = self._layout[1]
        if np.allclose(self._neighbours, np.bincount(positions)[positions]):
            rows.caution(
                f"No two places lie within the cutoff of {self.cutoff:g}, so Conley's errors allow "
                f"for no spatial dependence. The cutoff is {units}."
            )

    # The weights.

    @property
    def _reach(self) -> float:
        """The cutoff as a straight line, which on the sphere is a chord."""
        if not self.is_spherical:
            return self.cutoff
        return 2 * EARTH_RADIUS * float(np.sin(min(self.cutoff / (2 * EARTH_RADIUS), np.pi / 2)))

    @cached_property
    def _layout(self) -> tuple[Array, Array, list[Tile]]:
        """The distinct points, each row's position among them, and their tiles.

        Periods lie out of each other's reach.
        """
        periods = np.empty((self.n, 0)) if self.times is None else self.times[1][:, None]
        distinct, positions = _distinct_rows(np.hstack([self.coordinates, periods]))
        points = _on_the_sphere(distinct[:, :2]) if self.is_spherical else distinct[:, :2]
        points = np.hstack([points, 2 * self._reach * distinct[:, 2:]])
        order, tiles = tiles_of(points, SLACK * self._reach)
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        return points[order], ranks[positions], tiles

    def _computed_weights(self, tile: Tile) -> Array:
        """A tile's block of U, the part of the places' weights above the diagonal."""
        points = self._layout[0]
        squares = cdist(points[tile.own], points.take(tile.nearby, axis=0), "sqeuclidean")
        is_near = squares <= (SLACK * self._reach) ** 2
        if tile.has_own:
            is_near[:, : len(is_near)] &= _ABOVE_DIAGONAL[: len(is_near), : len(is_near)]
        if not self.tapers:
            return is_near
        distances = np.sqrt(squares, out=squares)
        if self.is_spherical:
            distances = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distances / (2 * EARTH_RADIUS), 1))
        return np.maximum(1 - distances / self.cutoff, 0) * is_near

    @cached_property
    def _held_weights(self) -> list[Array] | None:
        tiles = self._layout[2]
        entries = sum((tile.own.stop - tile.own.start) * len(tile.nearby) for tile in tiles)
        if entries * (8 if self.tapers else 1) > HELD_BYTES:
            return None
        return [self._computed_weights(tile) for tile in track(tiles, len(tiles))]

    def _blocks(self, chosen: Iterable[int] | None = None) -> Iterator[tuple[Tile, Array]]:
        """The ``chosen`` tiles, or all, each with its weights."""
        tiles = self._layout[2]
        held = self._held_weights
        for j in range(len(tiles)) if chosen is None else chosen:
            weights = self._computed_weights(tiles[j]) if held is None else held[j]
            yield tiles[j], weights.astype(float, copy=False)

    @cached_property
    def _by_place(self) -> sparse.csr_array:
        """The (places, n) matrix that adds up the rows of each place."""
        return sparse.csr_array((np.ones(self.n), (self._layout[1], np.arange(self.n))))

    def _weighted_sums(self, values: Array) -> Array:
        """Σⱼ wᵢⱼvⱼ under the spatial weights alone, which are I + U + U′, for (n, m) ``values``."""
        totals = self._by_place @ values
        sums = totals.copy()
        for tile, weights in self._blocks():
            sums[tile.own] += weights @ totals.take(tile.nearby, axis=0)
            sums[tile.nearby] += weights.T @ totals[tile.own]
        return sums[self._layout[1]]

    @cached_property
    def _neighbours(self) -> Array:
        return self._weighted_sums(np.ones((self.n, 1)))[:, 0]

    @cached_property
    def _separate_places(self) -> float:
        """How many neighbourhoods fit into the sample; clusters of one size would count as such."""
        return float(np.sum(1 / self._neighbours))

    # What it is.

    def describe(self, cov_type: str) -> str:
        parts = [cov_type, f"{self.cutoff:g}" + " km" * self.is_spherical]
        parts += ["Bartlett"] * self.tapers
        if self.times is not None:
            parts.append(f"{self.maxlags} lag" + "s" * (self.maxlags != 1))
        return ", ".join(parts)

    @property
    def degrees_of_freedom(self) -> int:
        return max(int(self._separate_places / (self.maxlags + 1)) - 1, 1)

    @property
    def units(self) -> tuple[str, int]:
        return "places", round(self._separate_places)

    @property
    def advice_for_few(self) -> str:
        return "Use a smaller cutoff if the dependence allows it, and use_t=True."

    @property
    def advice_for_shortfall(self) -> str:
        return "Set maxlags='all', which lets neighbours depend on each other across all periods."

    @property
    def groupings(self) -> list[Array]:
        return [self._layout[1]] if len(self._layout[0]) < self.n else []

    @cached_property
    def partitions(self) -> list[Partition]:
        """Cells with the area of a neighbourhood stand for clusters."""
        points, positions, _ = self._layout
        corners = (points - points.min(axis=0)) / (SIDE * self._reach)
        cells = _distinct_rows(corners.astype(np.int64))[1]
        return [Clustered(self.n, cells[positions])]

    # Sums.

    def _over_time(self, products: Products, blocks: Blocks, width: int) -> Array | float:
        """What pairs of one unit in different periods add."""
        if not self.maxlags:
            return 0.0
        serial = Serial(self.n, self.maxlags, self.times).summed(products, blocks, width)
        return serial - Independent(self.n).summed(products, blocks, width)

    def _on_tiles(self, products: Products, blocks: Blocks, chosen: Array) -> Array:
        tiles = self._layout[2]

        def totals(places: Array) -> Array:
            adder = self._by_place[places]
            within = (adder.data, np.arange(adder.nnz), adder.indptr)
            return sparse.csr_array(within) @ blocks(adder.indices)

        def on_job(job: slice) -> Array:
            own = np.concatenate([np.r_[tiles[j].own] for j in chosen[job]])
            places = np.unique(np.concatenate([own, *(tiles[j].nearby for j in chosen[job])]))
            sums = totals(places)
            parts = []
            for tile, weights in self._blocks(chosen[job]):
                nearby = sums[places.searchsorted(tile.nearby)]
                parts.append(2 * weights @ nearby + (nearby[: len(weights)] if tile.has_own else 0))
            left, right = sums[places.searchsorted(own)], np.vstack(parts)
            # The form is given as a square, so the cross term comes from two of those.
            return (products(left + right) - products(left - right)) / 4

        _ = self._held_weights, self._by_place  # before any thread asks for them
        return reduce(np.add, map_jobs(on_job, spans(len(chosen), TILES_A_JOB)))

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        spatial = self._on_tiles(products, blocks, np.arange(len(self._layout[2])))
        return spatial + self._over_time(products, blocks, width)

    def roughly_summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        count = len(self._layout[2])
        chosen = np.sort(np.random.default_rng(0).permutation(count)[:ROUGH_TILES])
        spatial = self._on_tiles(products, blocks, chosen) * count / len(chosen)
        return spatial + self._over_time(products, blocks, width)

    def meats(self, scores: Array) -> list[Meat]:
        totals = self._by_place @ scores
        later = np.zeros_like(totals)
        for tile, weights in self._blocks():
            later[tile.own] += weights @ totals.take(tile.nearby, axis=0)
        cross = totals.T @ later
        over_time = self._over_time(lambda sums: sums.T @ sums, scores.__getitem__, scores.shape[1])
        return [Meat(totals.T @ totals + cross + cross.T + over_time)]

    @cached_property
    def _across_periods(self) -> Spatial:
        return self if self.times is None else replace(self, times=None, maxlags=0)

    def shortfall(self, scores: Callable[[], Array], to_params: Array) -> Array:
        """In a panel, the variance with all periods pooled over this one."""
        if self.times is None:
            return np.ones(len(to_params))
        influence = scores() @ to_params.T
        pooled = self._across_periods
        ratios = pooled.covariance(influence).diagonal()
        ratios = ratios / nonzero_or_one(self.covariance(influence).diagonal())
        # The pooled variance is the noisier, so two of its standard errors come off.
        return ratios / (1 + 2 * np.sqrt(2 / pooled._separate_places))

    @cached_property
    def _all_neighbours(self) -> Spatial:
        pooled = self._across_periods
        return replace(pooled, tapers=False) if self.tapers else pooled

    def neighbourhood_sums(self, values: Array) -> Array:
        """Over all rows within the cutoff, in any period."""
        return self._all_neighbours._weighted_sums(values)
