"""The blocks of features from which a first stage is learned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import (
    Array,
    Rows,
    evenly_spaced,
    nonzero_or_one,
    renumbered,
    row_dots,
    side_by_side,
)
from kmdstats._utils.parallel import fill_rows
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.estimation.dictionary import Dictionary, LinearTerms, Tabulated
from kmdstats.kernels.radial import median_distance
from kmdstats.kernels.space import Space

#: Blocks that are linear in the conditioning terms, and from JOINT on those that are curved.
LABELS, CONSTANT, NUMBERS, JOINT, ADDITIVE, SQUARES = range(6)
#: Knots and landmarks come from this many rows, and a bandwidth from this many of those.
SAMPLE_ROWS = 5_000
BANDWIDTH_ROWS = 150
SORTED_ROWS = 100_000
#: One variable's curve has this many Gaussian bumps, each this share of the median distance wide.
KNOTS = 10
ADDITIVE_BANDWIDTH = 0.7
#: The joint kernel has a landmark for this many rows, within these limits.
ROWS_A_LANDMARK = 20
LANDMARKS = (50, 150)
#: Directions in which the landmarks' Gram matrix is this small would only magnify rounding.
LANDMARK_RANK = 1e-6
LARGEST_SQUARE = 16.0  # four standard deviations, so that one outlier is no feature
#: From this many rows, curves in up to two variables are evaluated with those rounded to this many
#: standard deviations. Any function of the instruments is valid, and this loses under 0.1% of a
#: smooth signal. Tied rows share their curves whatever the number of variables.
TABULATED_ROWS = 20_000
ROUNDED_VARIABLES = 2
ROUNDING = 1 / 32
#: A table pays if the rows are at least this many times its own.
ROWS_A_POINT = 2
#: Takes some rows' numeric variables and level codes to their features.
FeatureMap = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Blocks:
    """A dictionary whose columns come in blocks, each with its kind and its ``sizes``."""

    dictionary: Dictionary
    kinds: list[int]
    sizes: list[int]


def z_scores(values: Array) -> Array:
    """The columns that vary, standardised."""
    summary = ColumnSummary.of(values)
    return ((values - summary.mean) / nonzero_or_one(summary.sd(1)))[:, ~summary.constant]


def _sample_rows(numbers: Array, codes: Array, ties: Array) -> Array:
    """Rows spread from the centre outward, whatever the order and units of rows and columns.

    Rows equally far out keep the order of ``ties``.
    """
    keys = row_dots(numbers, numbers)
    for column in codes.T:
        keys += len(column) / np.bincount(column)[column]
    # The sort is the slow part, and an even part of the rows in the order of the ties will do.
    ties = ties[evenly_spaced(len(ties), SORTED_ROWS)]
    order = ties[keys[ties].round(9).argsort(kind="stable")]
    return order[np.linspace(0, len(order) - 1, min(len(order), SAMPLE_ROWS)).round().astype(int)]


def _nystrom(kernel: FeatureMap, among: Array) -> FeatureMap:
    """Features whose inner products are the kernel, seen from landmarks with the Gram ``among``."""
    values, vectors = np.linalg.eigh(among)
    kept = values > LANDMARK_RANK * values[-1]
    mix = vectors[:, kept] / np.sqrt(values[kept])
    return lambda numbers, codes: kernel(numbers, codes) @ mix


def _joint(numbers: Array, codes: Array, sample: Array) -> FeatureMap:
    """The paper's kernel: Gaussian at the median distance, halved for each label that differs.

    It takes the leading columns of the numbers that it is given.
    """
    d = numbers.shape[1]
    spread = numbers[sample[evenly_spaced(len(sample), BANDWIDTH_ROWS)]]
    bandwidth = median_distance(spread) if d else 1.0
    count = int(np.clip(len(numbers) // ROWS_A_LANDMARK, *LANDMARKS))
    marks = sample[np.linspace(0, len(sample) - 1, min(count, len(sample))).round().astype(int)]
    centres = numbers[marks] / bandwidth
    mark_codes = codes[marks]

    def kernel(some: Array, their_codes: Array) -> Array:
        points = some[:, :d] / bandwidth
        exponents = points @ (2 * centres.T) - row_dots(centres, centres)
        exponents -= row_dots(points, points)[:, None]
        for column, marked in zip(their_codes.T, mark_codes.T):
            exponents -= np.log(2) * (column[:, None] != marked)
        return np.exp(exponents, out=exponents)

    return _nystrom(kernel, kernel(numbers[marks], mark_codes))


def _one_variable(sampled: Array, position: int) -> FeatureMap:
    """Gaussian bumps in the variable at ``position``, centred at its ``sampled`` quantiles."""
    spread = sampled[evenly_spaced(len(sampled), BANDWIDTH_ROWS), None]
    bandwidth = ADDITIVE_BANDWIDTH * median_distance(spread)
    knots = np.quantile(sampled, np.linspace(0, 1, KNOTS))

    def gaussian(at: Array) -> Array:
        return np.exp(-(((at[:, None] - knots) / bandwidth) ** 2))

    return _nystrom(lambda numbers, _: gaussian(numbers[:, position]), gaussian(knots))


def _tabulated(
    features: FeatureMap, numbers: Array, codes: Array, can_bend: Array
) -> Tabulated | None:
    """The ``features`` on the distinct points after rounding; None if there are too many."""
    n = len(numbers)
    if n < TABULATED_ROWS or can_bend.sum() > ROUNDED_VARIABLES:
        return None
    steps = np.rint(numbers / ROUNDING).astype(np.int64)
    points = np.zeros(n, dtype=np.int64)
    for column in (*(steps - steps.min(axis=0, initial=0)).T, *codes.T):
        points = renumbered(points * (column.max() + 1) + column)[1]
    count = int(points.max()) + 1
    if ROWS_A_POINT * count > n:
        return None
    # Each point stands at the mean of its rows, so that tied rows keep their exact value.
    sizes = np.bincount(points)
    centres = side_by_side(
        [np.empty((count, 0)), *(np.bincount(points, z) / sizes for z in numbers.T)]
    )
    levels = np.empty((count, codes.shape[1]), dtype=int)
    levels[points] = codes
    width = features(centres[:1], levels[:1]).shape[1]
    table = fill_rows(np.empty((count, width)), lambda r: features(centres[r], levels[r]), width)
    return Tabulated(points, table)


def feature_blocks(
    terms: LinearTerms, space: Space, indices: Array, root_weights: Array | None
) -> Blocks:
    """Dummies, a constant and the numeric terms; then, if they can add anything, Gaussian
    features of all variables together, and the same and the square of each variable and each
    of ``indices`` alone."""
    n = len(space.values)
    linear = side_by_side([np.ones(n), z_scores(terms.numbers)])
    kinds = [LABELS] * len(terms.labels) + [CONSTANT, NUMBERS]
    sizes = [1, linear.shape[1] - 1]

    varies = ~space.summary.constant
    own = z_scores(space.values[:, ~space.categorical])
    numbers = side_by_side([own, z_scores(indices)]) if indices.shape[1] else own
    can_bend = np.ones(numbers.shape[1], dtype=bool)
    can_bend[: own.shape[1]] = ~space.summary.two_valued[~space.categorical & varies]
    codes = space.values[:, space.categorical & varies].astype(int)
    if not (varies.sum() > 1 or can_bend.any()):
        dictionary = Dictionary(terms.labels, linear.__getitem__, root_weights, n)
        return Blocks(dictionary, kinds, dictionary.label_widths + sizes)

    sample = _sample_rows(own, codes, space.order)
    maps: dict[int, list[FeatureMap]] = {JOINT: [_joint(own, codes, sample)]}
    if can_bend.any():
        maps[ADDITIVE] = [
            _one_variable(numbers[sample, j], j) for j in np.flatnonzero(can_bend).tolist()
        ]
        maps[SQUARES] = [lambda some, _: np.minimum(some[:, can_bend] ** 2, LARGEST_SQUARE)]
    for block in maps.values():
        sizes.append(sum(each(numbers[:1], codes[:1]).shape[1] for each in block))

    def curved(some: Array, their_codes: Array) -> Array:
        return np.hstack([each(some, their_codes) for block in maps.values() for each in block])

    def untabulated(rows: Rows) -> Array:
        return np.hstack([linear[rows], curved(numbers[rows], codes[rows])])

    tabulated = _tabulated(curved, numbers, codes, can_bend)
    dense = untabulated if tabulated is None else linear.__getitem__
    dictionary = Dictionary(terms.labels, dense, root_weights, n, tabulated)
    return Blocks(dictionary, kinds + list(maps), dictionary.label_widths + sizes)
