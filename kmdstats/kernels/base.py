"""What a kernel is, and products of kernels."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kmdstats._utils.arrays import Array, side_by_side, spans
from kmdstats.errors import OptionError

#: A user's function is checked on about this many rows, whose eigenvalues cost little.
CHECKED_ROWS = 200
#: It may compute in single precision, so errors up to this share of its largest value pass.
USER_ROUNDING = 1e-7
#: The relative difference that is allowed between two evaluations of the same pair of rows.
USER_REPEATABILITY = 1e-6


def _as_points(values: ArrayLike) -> Array:
    points = np.asarray(values, dtype=float)
    return points[:, None] if points.ndim == 1 else points


@dataclass(frozen=True, eq=False, repr=False)
class Kernel(ABC):
    """A positive semidefinite function k(A, B) of two sets of rows.

    A subclass defines `evaluate`. It may also define `fitted`, to take settings
    from the data, and `embed`, to do a row's share of the work only once.

    Parameters
    ----------
    columns : sequence of str or int, optional
        The conditioning variables that the kernel acts on, by name or position.
        The default is those that no other factor of a product claims.

    Examples
    --------
    >>> class Quadratic(kernels.Kernel):
    ...     def evaluate(self, left, right):
    ...         return (1 + left @ right.T) ** 2
    >>> Quadratic()([1], [1, 2]).tolist()
    [[4.0, 9.0]]
    """

    columns: Sequence[str | int] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.columns is not None and not np.ndim(self.columns):
            object.__setattr__(self, "columns", (self.columns,))

    def _with(self, **settings: Any) -> Self:
        """A changed copy. Unlike ``dataclasses.replace`` it keeps what a subclass has added."""
        changed = copy.copy(self)
        vars(changed).update(settings)
        changed.__post_init__()
        return changed

    def __call__(self, A: ArrayLike, B: ArrayLike) -> Array:
        """The (len(A), len(B)) matrix of kernel values."""
        left = self.embed(self.select(_as_points(A)))
        right = self.embed(self.select(_as_points(B)))
        return self.evaluate(left, right)

    def diagonal(self, A: ArrayLike) -> Array:
        """Give k(a, a) for each row a of ``A``.

        Parameters
        ----------
        A : array_like
            (n, d) rows.

        Returns
        -------
        ndarray
            (n,) values.

        Examples
        --------
        >>> kernels.Gaussian(bandwidth=2).diagonal([0, 5]).tolist()
        [1.0, 1.0]
        """
        return self.evaluate_diagonal(self.embed(self.select(_as_points(A))))

    def __mul__(self, other: Kernel) -> Product:
        if not isinstance(other, Kernel):
            return NotImplemented
        return Product((*self.factors, *other.factors))

    def __repr__(self) -> str:
        settings = self._settings()
        if self.columns is not None:
            settings.append(f"columns={list(self.columns)}")
        return f"{type(self).__name__}({', '.join(settings)})"

    def _settings(self) -> list[str]:
        return []

    @property
    def factors(self) -> tuple[Kernel, ...]:
        """The kernels whose product this is."""
        return (self,)

    @property
    def label(self) -> str:
        """The name shown in a summary."""
        return type(self).__name__

    def select(self, points: Array) -> Array:
        """Pick the columns that this kernel acts on.

        Parameters
        ----------
        points : ndarray
            (n, d) rows.

        Returns
        -------
        ndarray
            Their columns in ``columns``, or all.

        Raises
        ------
        OptionError
            If ``columns`` holds names, which only a model can resolve.

        Examples
        --------
        >>> kernels.Laplace(columns=[1]).select(np.eye(2)).tolist()
        [[0.0], [1.0]]
        """
        if self.columns is None:
            return points
        if any(isinstance(column, str) for column in self.columns):
            raise OptionError("Column names need a model; give positions to call a kernel.")
        return points[:, np.asarray(self.columns)]

    def fitted(self, sample: Array, n: int) -> Kernel:
        """Take the kernel's settings from the data.

        Parameters
        ----------
        sample : ndarray
            Some of the scaled conditioning rows.
        n : int
            How many rows the data have.

        Returns
        -------
        Kernel
            A kernel with every setting fixed; by default this one.

        Examples
        --------
        >>> kernels.Laplace().fitted(np.array([[0.0], [1.0], [3.0]]), 3)
        Laplace(bandwidth=2.0)
        """
        return self

    def embed(self, points: Array) -> Array:
        """Do each row's share of the work once.

        Parameters
        ----------
        points : ndarray
            (n, d) rows.

        Returns
        -------
        ndarray
            The coordinates that `evaluate` works on; by default the rows themselves.

        Examples
        --------
        >>> kernels.Laplace(bandwidth=2).embed(np.array([[3.0]])).tolist()
        [[1.5]]
        """
        return points

    @abstractmethod
    def evaluate(self, left: Array, right: Array) -> Array:
        """Compute the kernel between two sets of embedded rows.

        Parameters
        ----------
        left, right : ndarray
            What `embed` made of each set.

        Returns
        -------
        ndarray
            A new matrix, with a row for each of ``left`` and a column for each of ``right``.

        Examples
        --------
        >>> kernels.Laplace().evaluate(np.zeros((1, 1)), np.ones((1, 1))).round(3).tolist()
        [[0.368]]
        """

    def evaluate_diagonal(self, points: Array) -> Array:
        """Compute the kernel between each embedded row and itself.

        Parameters
        ----------
        points : ndarray
            What `embed` made of the rows.

        Returns
        -------
        ndarray
            (n,) values.

        Examples
        --------
        >>> kernels.Laplace().evaluate_diagonal(np.zeros((2, 1))).tolist()
        [1.0, 1.0]
        """
        blocks = (points[rows] for rows in spans(len(points), 64))
        return np.concatenate([np.diag(self.evaluate(block, block)) for block in blocks])

    def width(self, n_columns: int) -> int:
        """Count the coordinates that `embed` makes.

        Parameters
        ----------
        n_columns : int
            How many columns the kernel acts on.

        Returns
        -------
        int
            By default the same number.

        Examples
        --------
        >>> kernels.Laplace().width(3)
        3
        """
        return n_columns


@dataclass(frozen=True, eq=False, repr=False)
class Product(Kernel):
    """The elementwise product of kernels, as made by ``first * second``.

    Parameters
    ----------
    parts : tuple of Kernel
        The factors.
    columns : sequence of str or int, optional
        As for `Kernel`.

    Examples
    --------
    >>> (kernels.Gaussian(columns="motheduc") * kernels.Laplace()).label
    'Gaussian x Laplace'
    """

    parts: tuple[Kernel, ...]

    def __call__(self, A: ArrayLike, B: ArrayLike) -> Array:
        return np.prod([part(A, B) for part in self.parts], axis=0)

    def diagonal(self, A: ArrayLike) -> Array:
        return np.prod([part.diagonal(A) for part in self.parts], axis=0)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))

    @property
    def factors(self) -> tuple[Kernel, ...]:
        return self.parts

    @property
    def label(self) -> str:
        return " x ".join(part.label for part in self.parts)

    def fitted(self, sample: Array, n: int) -> Product:
        return replace(self, parts=tuple(p.fitted(p.select(sample), n) for p in self.parts))

    def embed(self, points: Array) -> Array:
        blocks = [part.embed(part.select(points)) for part in self.parts]
        return np.ascontiguousarray(blocks[0] if len(blocks) == 1 else side_by_side(blocks))

    def _coordinates(self) -> list[tuple[Kernel, slice]]:
        """Each factor, with the slice of the embedded columns that belongs to it."""
        ends = np.cumsum([0, *(part.width(len(part.columns or ())) for part in self.parts)])
        return [(part, slice(a, b)) for part, a, b in zip(self.parts, ends, ends[1:])]

    def evaluate(self, left: Array, right: Array) -> Array:
        if len(self.parts) == 1:
            return self.parts[0].evaluate(left, right)
        (first, columns), *others = self._coordinates()
        values = first.evaluate(left[:, columns], right[:, columns])
        for part, columns in others:
            values *= part.evaluate(left[:, columns], right[:, columns])
        return values

    def evaluate_diagonal(self, points: Array) -> Array:
        diagonals = [
            part.evaluate_diagonal(points[:, columns]) for part, columns in self._coordinates()
        ]
        return np.prod(diagonals, axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class UserKernel(Kernel):
    """A user's function k(A, B), checked to be a kernel."""

    function: Callable[[Array, Array], ArrayLike]

    @property
    def label(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def fitted(self, sample: Array, n: int) -> Kernel:
        # The function must be symmetric, positive semidefinite, and depend on each pair alone.
        trial = sample[:: max(len(sample) // CHECKED_ROWS, 1)]
        try:
            values = self.evaluate(trial, trial)
        except TypeError as error:
            raise OptionError(
                f"The kernel function failed with {error!r}. It is called as k(A, B) on two "
                "matrices of rows."
            ) from error
        size = np.abs(values).max()
        asymmetric = np.abs(values - values.T).max() > USER_ROUNDING * size
        if asymmetric or np.linalg.eigvalsh(values)[0] < -USER_ROUNDING * size * len(trial):
            raise OptionError(
                "The kernel function is not symmetric and positive semidefinite on these data, "
                "so the objective is not a distance. Return a similarity, such as exp(-d**2)."
            )
        part = self.evaluate(trial[:2], trial[1:4])
        if not np.allclose(
            part, values[:2, 1:4], rtol=USER_REPEATABILITY, atol=USER_ROUNDING * size
        ):
            raise OptionError(
                "The kernel function's value for two rows depends on the other rows passed "
                "with them. Compute any bandwidth or scaling once, outside the function."
            )
        return self

    def evaluate(self, left: Array, right: Array) -> Array:
        values = np.array(self.function(left.copy(), right.copy()), dtype=float)
        if values.shape != (len(left), len(right)) or not np.isfinite(values).all():
            raise OptionError(
                "The kernel function must return a finite matrix with a row for each row of A and "
                f"a column for each row of B; for {len(left)} and {len(right)} rows it returned "
                f"shape {values.shape}."
            )
        return values
