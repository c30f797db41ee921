"""Kernels that fall with Euclidean distance, and their median bandwidth."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.spatial.distance import cdist, pdist

from kmdstats._utils.arrays import Array, evenly_spaced, row_dots, spans
from kmdstats.errors import OptionError
from kmdstats.kernels.base import Kernel

#: Up to this many rows the median is over all pairs. Beyond, sampled pairs give it closely enough.
EXACT_MEDIAN_ROWS = 5_000
SAMPLED_PAIRS = 200_000
#: Above this many rows, bracketing the median is quicker than holding every distance.
BRACKET_ROWS = 700
#: The bracket comes from this many pairs, and is trusted if enough of them are not ties.
BRACKET_PAIRS = 10_000
MIN_BRACKET_PAIRS = 2_000
#: These quantiles lie four standard errors from the median of that many pairs.
BRACKET_QUANTILES = (0.48, 0.52)
#: The bracket is widened by this share, so that rounding cannot split distances tied at its ends.
BRACKET_MARGIN = 1e-9
#: Distances are computed in blocks of this many, which stay in the processor's cache.
BLOCK_ENTRIES = 100_000
#: |a|² + |b|² − 2a·b loses four digits where |a|² is this multiple of the squared median.
MAX_LENGTH_RATIO = 1e4
#: In the Gaussian exponent it loses three where |a|² is this many squared bandwidths.
MAX_SQUARED_LENGTH = 1e3


def _sampled_squares(points: Array, count: int) -> Array:
    """The squared distances of ``count`` random pairs of rows, which are the same in every call."""
    # RandomState's stream is frozen, so the bandwidth is the same in every NumPy release.
    first, second = np.random.RandomState(0).randint(len(points), size=(2, count))
    gaps = points.take(first, axis=0) - points.take(second, axis=0)
    return row_dots(gaps, gaps)


def _middle(squares: Array, zeros: int, total: int, skipped: int = 0) -> float | None:
    """The median of the positive distances, or None if it is not among ``squares``.

    There are ``total`` distances, of which ``zeros`` are zero. ``squares`` holds the squares of
    a run of them in any order, which starts after the ``skipped`` smallest. It is reordered in
    place.
    """
    lower = (zeros + total - 1) // 2 - skipped
    upper = (zeros + total) // 2 - skipped
    if lower < 0 or upper >= len(squares):
        return None
    squares.partition(upper)
    return float(np.sqrt(squares[: lower + 1].max()) + np.sqrt(squares[upper])) / 2


def _bracketed_median(points: Array) -> float | None:
    """The median of all pairs, from those distances alone that a sample shows to be near it."""
    n = len(points)
    sample = _sampled_squares(points, BRACKET_PAIRS)
    sample = sample[sample > 0]
    if len(sample) < MIN_BRACKET_PAIRS:
        return None
    low, high = np.quantile(sample, BRACKET_QUANTILES) * [1 - BRACKET_MARGIN, 1 + BRACKET_MARGIN]

    centred = points - np.median(points, axis=0)
    lengths = row_dots(centred, centred)
    if lengths.max() > MAX_LENGTH_RATIO * low:
        return None
    # The product of these two holds the squared distances |a|² + |b|² − 2a·b.
    left = np.column_stack([centred, lengths, np.ones(n)])
    right = np.vstack([-2 * centred.T, np.ones(n), lengths])
    below = 0
    near = []
    size = BLOCK_ENTRIES // n
    lower_half = np.tri(size, dtype=bool)
    for rows in spans(n, size):
        block = left[rows] @ right[:, rows.start :]
        # Each pair counts once, and no row is paired with itself.
        block[:, : len(block)][lower_half[: len(block), : len(block)]] = np.inf
        under = block < low
        below += int(np.count_nonzero(under))
        near.append(block.take(np.flatnonzero((block <= high) ^ under)))
    ordered = points[np.lexsort(points.T)]
    # Rounding blurs zero distances, so they are counted from the runs of equal rows.
    starts_run = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    ties = np.bincount(np.cumsum(starts_run))
    zeros = int(ties @ (ties - 1)) // 2
    return _middle(np.concatenate(near), zeros, n * (n - 1) // 2, below)


def median_distance(points: Array) -> float:
    """The median of the positive distances between rows; of sampled pairs, for many rows."""
    if BRACKET_ROWS < len(points) <= EXACT_MEDIAN_ROWS and (median := _bracketed_median(points)):
        return median
    is_exact = len(points) <= EXACT_MEDIAN_ROWS
    squares = pdist(points, "sqeuclidean") if is_exact else _sampled_squares(points, SAMPLED_PAIRS)
    zeros = len(squares) - int(np.count_nonzero(squares))
    if zeros == len(squares):
        distinct = np.unique(points, axis=0)
        if len(distinct) == 1:
            return 1.0
        return median_distance(distinct[evenly_spaced(len(distinct), EXACT_MEDIAN_ROWS)])
    return _middle(squares, zeros, len(squares)) or 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Radial(Kernel):
    """A function of d / m, the distance between two rows over the bandwidth."""

    bandwidth: float | str = "median"

    def __post_init__(self) -> None:
        super().__post_init__()
        value = self.bandwidth
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (0 < float(value) < np.inf if is_number else str(value) == "median"):
            raise OptionError(f"bandwidth must be 'median' or a positive number, not {value!r}.")

    def _settings(self) -> list[str]:
        return [f"bandwidth={self.bandwidth!r}"]

    def fitted(self, sample: Array, n: int) -> Kernel:
        if isinstance(self.bandwidth, str):
            return self._with(bandwidth=median_distance(sample))
        return self

    def embed(self, points: Array) -> Array:
        if isinstance(self.bandwidth, str):
            raise OptionError(
                "The median bandwidth comes from a model's data. To call the kernel directly, "
                f"give a number: {type(self).__name__}(bandwidth=1.0)."
            )
        return points / self.bandwidth

    def evaluate_diagonal(self, points: Array) -> Array:
        return np.ones(len(points))


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Radial):
    """k = exp(−d² / m²), the paper's kernel.

    Parameters
    ----------
    bandwidth : float or "median"
        The scale m; by default the median of the positive distances d between rows.
    columns : sequence of str or int, optional
        As for `Kernel`.

    Examples
    --------
    >>> kernels.Gaussian(bandwidth=2)([0], [0, 2]).round(3).tolist()
    [[1.0, 0.368]]
    """

    def embed(self, points: Array) -> Array:
        scaled = super().embed(points)
        # Each row becomes (a, |a|², 1), so that one matrix product gives every exponent.
        embedded = np.ones((len(scaled), scaled.shape[1] + 2))
        embedded[:, :-2] = scaled
        embedded[:, -2] = row_dots(scaled, scaled)
        return embedded

    def width(self, n_columns: int) -> int:
        return n_columns + 2

    def evaluate(self, left: Array, right: Array) -> Array:
        # One product gives 2a·b − |a|² − |b|², but it cancels badly where both are far out.
        if min(left[:, -2].max(), right[:, -2].max()) < MAX_SQUARED_LENGTH:
            partner = -right
            partner[:, :-2] *= -2.0
            partner[:, -2] = -1.0
            partner[:, -1] = -right[:, -2]
            exponents = left @ partner.T
        else:
            exponents = cdist(left[:, :-2], right[:, :-2], "sqeuclidean")
            np.negative(exponents, out=exponents)
        return np.exp(exponents, out=exponents)


@dataclass(frozen=True, eq=False, repr=False)
class Laplace(Radial):
    """k = exp(−d / m), which gives more weight to local misfit than `Gaussian`.

    Parameters
    ----------
    bandwidth : float or "median"
        The scale m; by default the median of the positive distances d between rows.
    columns : sequence of str or int, optional
        As for `Kernel`.

    Examples
    --------
    >>> kernels.Laplace(bandwidth=2)([0], [0, 1]).round(3).tolist()
    [[1.0, 0.607]]
    """

    def evaluate(self, left: Array, right: Array) -> Array:
        return np.exp(-cdist(left, right))


@dataclass(frozen=True, eq=False, repr=False)
class Matern(Radial):
    """k = p(s) exp(−s) with s = √(2ν) d / m, and p = 1, 1 + s or 1 + s + s²/3.

    Parameters
    ----------
    bandwidth : float or "median"
        The scale m; by default the median of the positive distances d between rows.
    nu : {0.5, 1.5, 2.5}
        The smoothness ν.
    columns : sequence of str or int, optional
        As for `Kernel`.

    Examples
    --------
    >>> kernels.Matern(bandwidth=2, nu=2.5)([0], [0, 1]).round(3).tolist()
    [[1.0, 0.829]]
    """

    nu: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in (0.5, 1.5, 2.5):
            raise OptionError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    def _settings(self) -> list[str]:
        return [*super()._settings(), f"nu={self.nu}"]

    @property
    def label(self) -> str:
        return f"Matern {self.nu}"

    def evaluate(self, left: Array, right: Array) -> Array:
        s = np.sqrt(2 * self.nu) * cdist(left, right)
        degree = int(self.nu)
        coefficients = [1 / 3, 1.0, 1.0][2 - degree :]  # of p, highest power first
        return np.polyval(coefficients, s) * np.exp(-s)
