"""The blocks of features from which a first stage is learned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, Rows, evenly_spaced, nonzero_or_one, row_dots
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.estimation.dictionary import Dictionary, LinearTerms
from kmdstats.kernels.radial import median_distance
from kmdstats.kernels.space import Space

#: Blocks that are linear in the conditioning terms, and from JOINT on those that are curved.
LABELS, CONSTANT, NUMBERS, JOINT, ADDITIVE, SQUARES = range(6)
#: Knots and landmarks come from this many rows, and a bandwidth from this many of those.
SAMPLE_ROWS = 5_000
BANDWIDTH_ROWS = 150
#: One variable's curve has this many Gaussian bumps, each this share of the median distance wide.
KNOTS = 10
ADDITIVE_BANDWIDTH = 0.7
#: The joint kernel has a landmark for this many rows, within these limits.
ROWS_A_LANDMARK = 20
LANDMARKS = (50, 150)
#: Directions in which the landmarks' Gram matrix is this small would only magnify rounding.
LANDMARK_RANK = 1e-6
LARGEST_SQUARE = 16.0  # four standard deviations, so that one outlier is no feature
FeatureMap = Callable[[Rows], Array]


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
    order = ties[keys[ties].round(9).argsort(kind="stable")]
    return order[np.linspace(0, len(order) - 1, min(len(order), SAMPLE_ROWS)).round().astype(int)]


def _nystrom(kernel: Callable[[Rows], Array], among: Array) -> FeatureMap:
    """Features whose inner products are the kernel, seen from landmarks with the Gram ``among``."""
    values, vectors = np.linalg.eigh(among)
    kept = values > LANDMARK_RANK * values[-1]
    mix = vectors[:, kept] / np.sqrt(values[kept])
    return lambda rows: kernel(rows) @ mix


def _joint(numbers: Array, codes: Array, sample: Array) -> FeatureMap:
    """The paper's kernel: Gaussian at the median distance, halved for each label that differs."""
    spread = numbers[sample[evenly_spaced(len(sample), BANDWIDTH_ROWS)]]
    points = numbers / (median_distance(spread) if numbers.shape[1] else 1.0)
    count = int(np.clip(len(numbers) // ROWS_A_LANDMARK, *LANDMARKS))
    marks = sample[np.linspace(0, len(sample) - 1, min(count, len(sample))).round().astype(int)]
    lengths = row_dots(points, points)

    def kernel(rows: Rows) -> Array:
        exponents = points[rows] @ (2 * points[marks].T) - lengths[marks] - lengths[rows, None]
        for column in codes.T:
            exponents -= np.log(2) * (column[rows, None] != column[marks])
        return np.exp(exponents, out=exponents)

    return _nystrom(kernel, kernel(marks))


def _one_variable(values: Array, sample: Array) -> FeatureMap:
    """Gaussian bumps in one variable, centred at its quantiles."""
    spread = values[sample[evenly_spaced(len(sample), BANDWIDTH_ROWS)], None]
    points = values / (ADDITIVE_BANDWIDTH * median_distance(spread))
    knots = np.quantile(points[sample], np.linspace(0, 1, KNOTS))

    def gaussian(at: Array) -> Array:
        return np.exp(-((at[:, None] - knots) ** 2))

    return _nystrom(lambda rows: gaussian(points[rows]), gaussian(knots))


def feature_blocks(
    terms: LinearTerms, space: Space, indices: Array, root_weights: Array | None
) -> Blocks:
    """Dummies, a constant and the numeric terms; then, if they can add anything, Gaussian
    features of all variables together, and the same and the square of each variable and each
    of ``indices`` alone."""
    n = len(space.values)
    linear = z_scores(terms.numbers)
    varies = ~space.summary.constant
    numbers = z_scores(space.values[:, ~space.categorical])
    codes = space.values[:, space.categorical & varies].astype(int)
    sample = _sample_rows(numbers, codes, space.order)
    alone = np.hstack(
        [numbers[:, ~space.summary.two_valued[~space.categorical & varies]], z_scores(indices)]
    )
    maps: dict[int, list[FeatureMap]] = {
        CONSTANT: [lambda rows: np.ones((len(linear[rows]), 1))],
        NUMBERS: [linear.__getitem__],
    }
    if varies.sum() > 1 or alone.shape[1]:
        maps[JOINT] = [_joint(numbers, codes, sample)]
    if alone.shape[1]:
        maps[ADDITIVE] = [_one_variable(column, sample) for column in alone.T]
        maps[SQUARES] = [lambda rows: np.minimum(alone[rows] ** 2, LARGEST_SQUARE)]
    every = [each for block in maps.values() for each in block]
    dictionary = Dictionary(
        terms.labels, lambda rows: np.hstack([f(rows) for f in every]), root_weights, n
    )
    sizes = [sum(each(slice(0, 1)).shape[1] for each in block) for block in maps.values()]
    return Blocks(
        dictionary, [LABELS] * len(terms.labels) + list(maps), dictionary.label_widths + sizes
    )
