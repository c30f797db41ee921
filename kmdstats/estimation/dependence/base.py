"""What every kind of dependence offers, and the simplest kind.

A kind of dependence is a weighting wᵢⱼ of pairs of rows. The variance of a sum of scores is
estimated by Σᵢⱼ wᵢⱼ sᵢsⱼ′, and bootstrap multipliers have the covariance wᵢⱼ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from kmdstats._utils.arrays import Array, Rows
from kmdstats._utils.parallel import sum_over_rows
from kmdstats._utils.split import summed
from kmdstats._utils.tolerances import FITTED_EXACTLY
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.dependence.multipliers import draw_multipliers
from kmdstats.partialling.annihilator import Annihilator

#: Gives the scores of some rows, so that wide ones are never held for all rows at once.
Blocks = Callable[[Rows], Array]
#: Takes a batch of sums of scores, one sum in each row, and gives their cross-products.
Products = Callable[[Array], Array]

#: Every kind, by the tag under which it is saved. Defining a subclass enters it.
DEPENDENCES: dict[str, type[Dependence]] = {}


class RowLookup(Protocol):
    """What a kind of dependence may ask about the rows used, to read its ``cov_kwds``."""

    @property
    def n(self) -> int: ...

    def clusterings(self, groups: Any) -> list[Array]:
        """Codes from 0 for each of the one or two clusterings in ``groups``."""

    def times(self, pooled: bool, maxlags: int | None) -> tuple[Array, Array] | None:
        """Each row's unit and period; None if the model has neither. ``pooled`` units are one."""

    @property
    def has_time(self) -> bool: ...

    def numbers(self, given: Any, what: str) -> Array:
        """The complete numeric column that a name or an array gives. ``what`` is for messages."""

    def coordinates(self, given: Any, are_degrees: bool) -> Array:
        """The (n, 2) coordinates; if they ``are_degrees``, checked latitudes and longitudes."""

    def caution(self, message: str) -> None:
        """Have the fit warn of a doubt about the data."""


@dataclass(frozen=True)
class Meat:
    """One term of Var(Σᵢ sᵢ): ``sign`` times ``matrix``, summed over ``clusters`` if it has any."""

    matrix: Array
    clusters: int | None = None
    sign: int = 1


def inverse_root(values: Array) -> Array:
    """1 / √values, with 0 for rows that are fitted exactly."""
    return np.where(values > FITTED_EXACTLY, 1 / np.sqrt(np.maximum(values, FITTED_EXACTLY)), 0.0)


@dataclass(frozen=True)
class Dependence(ABC):
    """Which of n rows may depend on each other.

    Attributes
    ----------
    tag : the kind's name in saved files
    is_independent : whether wᵢⱼ is zero for any two rows
    remedy : what to use when few rows or clusters carry an estimate; None if nothing helps
    precondition : what must change before the wild bootstrap can run, to start a sentence
    has_multipliers : False if wᵢⱼ is no covariance. Tests then draw from the sums' normal limit.
    indefinite : why a variance can be negative, and what to do about it
    """

    n: int
    tag: ClassVar[str]
    is_independent: ClassVar[bool] = False
    remedy: ClassVar[str | None] = None
    precondition: ClassVar[str | None] = None
    has_multipliers: ClassVar[bool] = True
    indefinite: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        DEPENDENCES.setdefault(cls.tag, cls)

    @classmethod
    @abstractmethod
    def of(cls, rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
        """The dependence that ``cov_kwds`` states."""

    # What it is, for the summary and the warnings.

    def describe(self, cov_type: str) -> str:
        """The covariance type with its settings."""
        return cov_type

    @property
    def clusters(self) -> list[int]:
        """The number of clusters in each way of clustering."""
        return []

    @property
    def degrees_of_freedom(self) -> int | None:
        """Of t and F tests, where neither the rows nor the clusters give them."""
        return None

    @property
    def units(self) -> tuple[str, int]:
        """What the effective number of clusters counts here, and how many of those there are."""
        return "rows", self.n

    @property
    def advice_for_few(self) -> str:
        """What to do about few effective units, if there is no `remedy`."""
        return "Treat them with caution."

    # How it groups the rows.

    @property
    def groupings(self) -> list[Array]:
        """Codes of the groups within which rows depend on each other, and nested effects cancel."""
        return []

    @property
    def cluster_codes(self) -> list[Array]:
        """The `groupings` that are clusters."""
        return self.groupings if self.clusters else []

    @property
    def one_way(self) -> Partition | None:
        """This dependence as independent groups of rows, if it is that."""
        return None

    @property
    def partitions(self) -> list[Partition]:
        """The ways to group the rows, over which the effective number of clusters is the least."""
        return [Independent(self.n)]

    @property
    def signed_parts(self) -> Sequence[tuple[int, Dependence]]:
        """The terms of `meats`, each as a sign and a dependence with a single term."""
        return [(1, self)]

    # Sums and draws.

    @abstractmethod
    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        """Σᵢⱼ wᵢⱼ sᵢsⱼ′ in any bilinear form ``products``, for scores of that ``width``."""

    def roughly_summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        """`summed` to within a few percent, for a kind that can then save time."""
        return self.summed(products, blocks, width)

    def meats(self, scores: Array) -> list[Meat]:
        """`covariance` in the terms that each take a small-sample factor of their own."""
        return [Meat(self.summed(lambda sums: sums.T @ sums, scores.__getitem__, scores.shape[1]))]

    def covariance(self, scores: Array) -> Array:
        """Σᵢⱼ wᵢⱼ sᵢsⱼ′ for (n, m) ``scores``."""
        return np.sum([term.sign * term.matrix for term in self.meats(scores)], axis=0)

    def correction(self, scores: Array, leading: int) -> Array | None:
        """An (m, m) matrix to multiply ``scores`` by, where `covariance` is known to fall short.

        The ``leading`` scores are those of the parameters, and the others those of controls.
        """
        return None

    def shortfall(self, scores: Callable[[], Array], to_params: Array) -> Array:
        """For each parameter, by what factor the user's settings understate its variance.

        The parameters' error is ``to_params`` times the sum of the (n, k) ``scores()``.
        """
        return np.ones(len(to_params))

    @property
    def advice_for_shortfall(self) -> str:
        return "Leave out maxlags, and the fit chooses it and corrects for the rest."

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        """(n, draws) multipliers with the covariance wᵢⱼ."""
        raise UnsupportedError(
            "This test draws a multiplier for each row, and none have the covariance of two-way "
            "clusters or Conley's weights. Use the default test, which is then the spectral one."
        )

    # Leaving out a row's neighbours.

    @abstractmethod
    def neighbourhood_sums(self, values: Array) -> Array:
        """For each row, the sum of the (n, m) ``values`` over the rows that it may depend on."""

    def restore(self, residuals: Array, annihilator: Annihilator) -> Array:
        """Undo the shrinkage that ``annihilator`` M causes in (n, m) residuals: rᵢ / √Mᵢᵢ."""
        return residuals * inverse_root(annihilator.diagonal)[:, None]

    def unpartial(self, residuals: Array, annihilator: Annihilator) -> Array:
        """The residuals of a partialling that had not seen each row's neighbours: rᵢ / Mᵢᵢ."""
        return residuals * inverse_root(annihilator.diagonal)[:, None] ** 2

    # Settings that the data choose.

    @property
    def is_tuned_by_data(self) -> bool:
        """Whether a pilot estimate under independence sets this dependence, through `tuned`."""
        return False

    def tuned(self, scores: Array) -> Dependence:
        """This dependence with the settings that suit a pilot estimate's (n, k) ``scores``."""
        return self


class Partition(Protocol):
    """Rows in independent groups, each of which may be a single row."""

    @property
    def count(self) -> int: ...

    @property
    def codes(self) -> Array: ...

    @property
    def is_independent(self) -> bool: ...

    def totals(self, values: Array) -> Array:
        """(count, m) sums of (n, m) ``values``."""

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        """The sum of ``products`` over batches of the groups' totals."""

    def by_size(self) -> list[Array]:
        """The rows of the groups of each size, as (groups, size)."""


@dataclass(frozen=True)
class Independent(Dependence):
    """Independent rows."""

    tag = "independent"
    is_independent = True
    remedy = "cov_type='HC3'"

    @classmethod
    def of(cls, rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
        return cls(rows.n)

    @property
    def one_way(self) -> Partition:
        return self

    @property
    def count(self) -> int:
        return self.n

    @property
    def codes(self) -> Array:
        return np.arange(self.n)

    def totals(self, values: Array) -> Array:
        return values

    def by_size(self) -> list[Array]:
        return [self.codes[:, None]]

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        return sum_over_rows(lambda rows: products(blocks(rows)), self.n, width)

    def meats(self, scores: Array) -> list[Meat]:
        return [Meat(summed(lambda rows: rows.T @ rows, scores))]

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        return draw_multipliers(rng, kind, self.n, draws)

    def neighbourhood_sums(self, values: Array) -> Array:
        return values
