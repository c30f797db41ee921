"""Predictions from the other rows: those that a row is independent of."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import chain

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, combined, spans
from kmdstats._utils.caching import remember_last
from kmdstats._utils.split import by_rows, is_split, rows_at_once
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK, FITTED_EXACTLY
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.efficient.blocks import Blocks
from kmdstats.estimation.efficient.ridge import MANY_ROWS, Posterior, Ridge
from kmdstats.estimation.efficient.sparse_ridge import SparseRidge
from kmdstats.estimation.hat import HatPart
from kmdstats.estimation.many_dummies import ManyDummies
from kmdstats.partialling.annihilator import Annihilator

#: Leverages are exact if their sweep takes at most this many products, and else come from probes.
EXACT_ENTRIES = 300_000_000
PROBES = 300
#: A factor of the hat matrix is kept up to the first size, and else made in batches of the second,
#: unless each batch must compute the features anew.
HELD_ENTRIES = 24_000_000
BATCH_ENTRIES = 4_000_000
#: Leaving a row out magnifies its prediction at most tenfold.
LEAST_REMAINING = 0.1
#: On many rows, a smaller design effect is not worth the sweeps of a second fit.
NOTABLE_DESIGN_EFFECT = 1.1


@dataclass(frozen=True, eq=False)
class Smoother:
    """Ridge regressions on ``blocks`` after the ``annihilator`` M.

    ``products`` is F′MF, and ``squares`` the diagonal of F′F. Both lack the columns of a first
    block that is held as many ``dummies``.
    """

    blocks: Blocks
    annihilator: Annihilator
    dependence: Dependence
    products: Array
    squares: Array
    dummies: ManyDummies | None

    @classmethod
    def of(cls, blocks: Blocks, annihilator: Annihilator, dependence: Dependence) -> Smoother:
        dummies = ManyDummies.of(blocks.dictionary.first_dummies, annihilator)
        products, squares = blocks.dictionary.products(annihilator, dummies.count if dummies else 0)
        return cls(blocks, annihilator, dependence, products, squares, dummies)

    def without(self, columns: Array) -> Smoother:
        """The smoother that also removes the orthonormal ``columns``, which M keeps."""
        if not columns.shape[1]:
            return self
        explained = self.blocks.dictionary.project(columns)
        return replace(
            self,
            annihilator=self.annihilator.including(columns),
            products=self.products - explained @ explained[-len(self.squares) :].T,
            dummies=self.dummies and self.dummies.without(columns),
        )

    @cached_property
    def ridge(self) -> Ridge | SparseRidge:
        effects = self.annihilator.effects
        n_absorbed = 0 if effects is None else effects.n_parameters
        df = self.blocks.dictionary.n - self.annihilator.n_columns - n_absorbed
        if self.dummies is not None:
            return SparseRidge(self.dummies, self.blocks, self.products, self.squares, df)
        return Ridge(self.blocks, self.products, self.squares, df)

    def linear_and_curved(
        self, target: Array, may_curve: bool = True, least_evidence: float = -np.inf
    ) -> tuple[Posterior, Posterior]:
        """The fits to a partialled (n, 1) ``target`` without and with the curved blocks.

        Dependence can only lower their evidence, and so is ignored where both already fall short of
        the ``least_evidence`` that matters to the caller.
        """
        can_curve = may_curve and self.ridge.can_curve
        sums = self.blocks.dictionary.project(target)[:, 0]
        total = float(column_dots(target, target)[0])

        @cache
        def fit(is_curved: bool, inflation: float) -> Posterior:
            return self.ridge.fit(sums, total, is_curved, inflation)

        inflation = 1.0
        has_evidence = (fit(kind, 1.0).evidence >= least_evidence for kind in (can_curve, False))
        if not self.dependence.is_independent and any(has_evidence):
            inflation = self._design_effect(fit(can_curve, 1.0), target)
        return fit(False, inflation), fit(can_curve, inflation)

    def _design_effect(self, posterior: Posterior, target: Array) -> float:
        """By how much dependence raises the variance of the fit's sums; at least 1."""
        residuals = target - self._smoothed(posterior, target)
        dependent, independent = sum(
            (part.variances(residuals, self.dependence) for part in self._hat(posterior)),
            np.zeros(2),
        )
        least = NOTABLE_DESIGN_EFFECT if self.ridge.df > MANY_ROWS else 1.0
        return dependent / independent if dependent > least * independent > 0 else 1.0

    def _columns(self, coefficients: Array) -> Array:
        return self.blocks.dictionary.partialled(coefficients, self.annihilator)

    @remember_last
    def _factor(self, posterior: Posterior) -> Array | None:
        """The (n, r) C with CC′ = H less the part of any dummies; None if too large to hold."""
        if posterior.root.shape[1] * rows_at_once(self.annihilator.leading) > HELD_ENTRIES:
            return None
        return self._columns(posterior.root)

    def _hat(self, posterior: Posterior) -> Iterable[HatPart]:
        """H in parts."""
        of_dummies = posterior.dummies.hat() if posterior.dummies else ()
        if (factor := self._factor(posterior)) is not None:
            return chain(of_dummies, [HatPart(factor)])
        root = _affordable(posterior.root, self.blocks.dictionary.n)
        entries = HELD_ENTRIES if self.blocks.dictionary.is_recomputed else BATCH_ENTRIES
        batches = spans(root.shape[1], entries // rows_at_once(self.annihilator.leading))
        return chain(of_dummies, (HatPart(self._columns(root[:, each])) for each in batches))

    def fitted(self, posterior: Posterior, target: Array) -> Array:
        """Hx, for a partialled x."""
        return self._columns(posterior.coefficients(self.blocks.dictionary.project(target)))

    def _smoothed(self, posterior: Posterior, target: Array) -> Array:
        """`fitted` where H is needed too. A factor in memory saves two sweeps of the features."""
        factor = self._factor(posterior)
        if factor is None or is_split(factor) or posterior.dummies:
            return self.fitted(posterior, target)
        return combined(factor, factor.T @ target)

    def left_out(self, posterior: Posterior, target: Array) -> Array:
        """Hx less each row's terms Hᵢⱼxⱼ from its own neighbourhood, for a partialled x.

        Partialling has moved some of a row's noise into the others, so x is first scaled up
        by 1 / Mᵢᵢ, or a cluster's by the inverse of its block. Independent rows are then divided
        by 1 − Hᵢᵢ / Mᵢᵢ, which without controls makes this the prediction of a fit that leaves
        the row out. The result is partialled again.
        """
        annihilator = self.annihilator
        dependence = self.dependence
        restored = dependence.unpartial(target, annihilator)
        fitted = self._smoothed(posterior, target)
        if not dependence.is_independent:
            own = sum(part.nearby(restored, dependence)[:, None] for part in self._hat(posterior))
            return annihilator(fitted - own)
        parts = (fitted, self._leverage(posterior), restored, annihilator.diagonal)
        return annihilator(by_rows(_without_row, *parts, width=1, is_costly=True))

    @remember_last
    def _leverage(self, posterior: Posterior) -> Array:
        """The diagonal of H."""
        return reduce(np.add, (part.diagonal() for part in self._hat(posterior)))


def _without_row(fitted: Array, leverage: Array, restored: Array, kept: Array) -> Array:
    """(Hx − Hᵢᵢxᵢ / Mᵢᵢ) / (1 − Hᵢᵢ / Mᵢᵢ), where ``kept`` is Mᵢᵢ."""
    remaining = np.maximum(1 - leverage / np.maximum(kept, FITTED_EXACTLY), LEAST_REMAINING)
    return (fitted - leverage[:, None] * restored) / remaining[:, None]


def _affordable(root: Array, n: int) -> Array:
    """``root``, or for thousands of dummies on many rows, random probes with about the same RR′."""
    if root.shape[1] <= PROBES or n * root.shape[1] <= EXACT_ENTRIES:
        return root
    square = root @ root.T
    jitter = CROSS_PRODUCT_RANK * square.diagonal().max() * np.eye(len(square))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(square), PROBES))
    return np.linalg.cholesky(square + jitter) @ signs / np.sqrt(PROBES)
