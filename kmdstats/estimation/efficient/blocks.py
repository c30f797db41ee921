"""The blocks of features from which a first stage is learned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import (
    MAX_KEY_RANGE,
    Array,
    evenly_spaced,
    nonzero_or_one,
    ones_beside,
    renumbered,
    row_dots,
    side_by_side,
)
from kmdstats._utils.parallel import fill_rows
from kmdstats._utils.split import summed
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.estimation.dictionary import Curves, Dictionary, FeatureMap, Tabulated
from kmdstats.estimation.linear_terms import LinearTerms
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
#: A table pays if the rows are at least this many times its own. The largest takes about 300 MB.
ROWS_A_POINT = 2
MOST_POINTS = 250_000


@dataclass(frozen=True)
class Blocks:
    """A dictionary whose columns come in blocks, each with its kind and its ``sizes``."""

    dictionary: Dictionary
    kinds: list[int]
    sizes: list[int]


def z_scores(values: Array) -> Array:
    """The columns that vary, standardised."""
    if not values.shape[1]:
        return values
    summary = summed(ColumnSummary.of, values)
    scores = values - summary.mean
    scores /= nonzero_or_one(summary.sd(1))
    return scores[:, ~summary.constant] if summary.constant.any() else scores


def _sample(numbers: Array, d: int, codes: Array, space: Space) -> tuple[Array, Array]:
    """The ``numbers`` and ``codes`` of rows spread from the centre outward.

    The first d numbers and the codes decide, whatever the order and units of rows and columns.
    Rows equally far out keep the order of the ``space``.
    """
    n = len(numbers)
    # The sort is the slow part, and an even part of the rows will do.
    rows = space.order[evenly_spaced(n, SORTED_ROWS)]
    some = numbers[rows]
    their_codes = codes[rows]
    keys = row_dots(some[:, :d], some[:, :d])
    for column, sampled in zip(codes.T, their_codes.T):
        keys += n / summed(np.bincount, column, None, int(column.max()) + 1)[sampled]
    order = keys.round(9).argsort(kind="stable")
    chosen = order[np.linspace(0, len(order) - 1, min(len(order), SAMPLE_ROWS)).round().astype(int)]
    return some[chosen], their_codes[chosen]


def _nystrom(kernel: FeatureMap, among: Array) -> FeatureMap:
    """Features whose inner products are the kernel, seen from landmarks with the Gram ``among``."""
    values, vectors = np.linalg.eigh(among)
    kept = values > LANDMARK_RANK * values[-1]
    mix = vectors[:, kept] / np.sqrt(values[kept])
    return lambda numbers, codes: kernel(numbers, codes) @ mix


def _joint(numbers: Array, codes: Array, n: int) -> FeatureMap:
    """The paper's kernel: Gaussian at the median distance, halved for each label that differs.

    ``numbers`` and ``codes`` are a sample of the n rows. The map takes the leading columns of the
    numbers that it is given.
    """
    d = numbers.shape[1]
    spread = numbers[evenly_spaced(len(numbers), BANDWIDTH_ROWS)]
    bandwidth = median_distance(spread) if d else 1.0
    count = int(np.clip(n // ROWS_A_LANDMARK, *LANDMARKS))
    marks = np.linspace(0, len(numbers) - 1, min(count, len(numbers))).round().astype(int)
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


def _points(steps: Array) -> tuple[Array, int] | None:
    """Number the distinct rows of the whole numbers ``steps``, and count them; None if too many."""
    n = len(steps)
    most = min(n // ROWS_A_POINT, MOST_POINTS)
    summary = summed(ColumnSummary.of, steps)
    sizes = (summary.high - summary.low + 1).tolist()
    points = np.zeros_like(steps[:, 0])
    count = 1
    for j, size in enumerate(sizes):
        points = points * size + (steps[:, j] - summary.low[j])
        count *= size
        if j + 1 == len(sizes) or count * sizes[j + 1] > MAX_KEY_RANGE * n:
            distinct, points = renumbered(points.astype(np.int64))
            if (count := len(distinct)) > most:
                return None
    return points, count


def _point_sums(points: Array, count: int, values: Array) -> Array:
    """The number of rows at each point, and then the sums of their ``values``."""
    return side_by_side([np.bincount(points, column, count) for column in (None, *values.T)])


def _tabulated(curves: Curves, can_bend: Array) -> Tabulated | None:
    """The ``curves`` on the distinct points after rounding; None if there are too many."""
    numbers = curves.numbers
    if len(numbers) < TABULATED_ROWS or can_bend.sum() > ROUNDED_VARIABLES:
        return None
    if (found := _points(side_by_side([np.rint(numbers / ROUNDING), curves.codes]))) is None:
        return None
    points, count = found
    # Each point stands at the mean of its rows, so that tied rows keep their exact value.
    sums = summed(_point_sums, points, count, side_by_side([numbers, curves.codes]))
    centres, levels = np.hsplit(sums[:, 1:] / sums[:, :1], [numbers.shape[1]])
    table = np.empty((count, curves.width))
    fill_rows(table, lambda rows: curves.features(centres[rows], levels[rows]), curves.width)
    return Tabulated(points, table)


def feature_blocks(
    terms: LinearTerms, space: Space, indices: Array, root_weights: Array | None
) -> Blocks:
    """Dummies, a constant and the numeric terms; then, if they can add anything, Gaussian
    features of all variables together, and the same and the square of each variable and each
    of ``indices`` alone."""
    labels = terms.widest_first
    linear = side_by_side([ones_beside(space.values), z_scores(terms.numbers)])
    kinds = [LABELS] * len(labels) + [CONSTANT, NUMBERS]
    sizes = [cells.width for cells in labels] + [1, linear.shape[1] - 1]

    varies = ~space.summary.constant
    own = z_scores(space.values[:, ~space.categorical])
    d = own.shape[1]
    numbers = side_by_side([own, z_scores(indices)]) if indices.shape[1] else own
    can_bend = np.ones(numbers.shape[1], dtype=bool)
    can_bend[:d] = ~space.summary.two_valued[~space.categorical & varies]
    codes = space.values[:, space.categorical & varies].astype(int)
    if not (varies.sum() > 1 or can_bend.any()):
        return Blocks(Dictionary(labels, linear, root_weights), kinds, sizes)

    some, their_codes = _sample(numbers, d, codes, space)
    maps: dict[int, list[FeatureMap]] = {JOINT: [_joint(some[:, :d], their_codes, len(own))]}
    if can_bend.any():
        maps[ADDITIVE] = [_one_variable(some[:, j], j) for j in np.flatnonzero(can_bend).tolist()]
        maps[SQUARES] = [lambda rows, _: np.minimum(rows[:, can_bend] ** 2, LARGEST_SQUARE)]
    widths = [
        sum(each(some[:1], their_codes[:1]).shape[1] for each in block) for block in maps.values()
    ]

    def curved(rows: Array, levels: Array) -> Array:
        return np.hstack([each(rows, levels) for block in maps.values() for each in block])

    curves = Curves(curved, numbers, codes, sum(widths))
    dictionary = Dictionary(labels, linear, root_weights, _tabulated(curves, can_bend) or curves)
    return Blocks(dictionary, kinds + list(maps), sizes + widths)
