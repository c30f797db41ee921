"""Predictions from the other rows: those that a row is independent of."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, row_dots, spans
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK, FITTED_EXACTLY
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.efficient.blocks import Blocks
from kmdstats.estimation.efficient.ridge import Posterior, Ridge
from kmdstats.partialling.annihilator import Annihilator

#: Leverages are exact if their sweep takes at most this many products, and else come from probes.
EXACT_ENTRIES = 300_000_000
PROBES = 300
#: A factor of the hat matrix is kept up to the first size, and else made in batches of the second.
HELD_ENTRIES = 24_000_000
BATCH_ENTRIES = 4_000_000
#: Leaving a row out magnifies its prediction at most tenfold.
LEAST_REMAINING = 0.1
#: Columns of scores that are summed at once; their covariance grows with the square.
SCORE_BATCH = 64


@dataclass(frozen=True)
class Smoother:
    """Ridge regressions on ``blocks`` after the ``annihilator`` M.

    ``products`` is F′MF, and ``squares`` the diagonal of F′F.
    """

    blocks: Blocks
    annihilator: Annihilator
    dependence: Dependence
    products: Array
    squares: Array

    @classmethod
    def of(cls, blocks: Blocks, annihilator: Annihilator, dependence: Dependence) -> Smoother:
        return cls(blocks, annihilator, dependence, *blocks.dictionary.products(annihilator))

    def without(self, columns: Array) -> Smoother:
        """The smoother that also removes the orthonormal ``columns``, which M keeps."""
        if not columns.shape[1]:
            return self
        explained = self.blocks.dictionary.project(columns)
        return replace(
            self,
            annihilator=self.annihilator.including(columns),
            products=self.products - explained @ explained.T,
        )

    @cached_property
    def ridge(self) -> Ridge:
        effects = self.annihilator.effects
        n, n_controls = self.annihilator.basis.shape
        df = n - n_controls - (0 if effects is None else effects.n_parameters)
        return Ridge(self.blocks, self.products, self.squares, df)

    def linear_and_curved(
        self, target: Array, may_curve: bool = True
    ) -> tuple[Posterior, Posterior]:
        """The fits to an (n, 1) ``target`` without and with the curved blocks."""
        target = self.annihilator(target)
        can_curve = may_curve and self.ridge.can_curve
        sums = self.blocks.dictionary.project(target)[:, 0]
        total = float(np.sum(target**2))
        inflation = 1.0
        curved = self.ridge.fit(sums, total, can_curve, inflation)
        if not self.dependence.is_independent:
            inflation = self._design_effect(curved, target)
            curved = self.ridge.fit(sums, total, can_curve, inflation)
        linear = self.ridge.fit(sums, total, False, inflation) if can_curve else curved
        return linear, curved

    def _design_effect(self, posterior: Posterior, target: Array) -> float:
        """By how much dependence raises the variance of the fit's sums; at least 1."""
        residuals = target - self.fitted(posterior, target)
        dependent = 0.0
        independent = 0.0
        for columns in self._factor(posterior):
            for batch in spans(columns.shape[1], SCORE_BATCH):
                scores = columns[:, batch] * residuals
                dependent += self.dependence.covariance(scores).trace()
                independent += np.einsum("ij,ij", scores, scores)
        return max(dependent / independent, 1.0) if independent else 1.0

    def _columns(self, coefficients: Array) -> Array:
        return self.annihilator(self.blocks.dictionary.expand(coefficients))

    def _factor(self, posterior: Posterior) -> Iterable[Array]:
        """Batches of columns whose outer products add up to H. A single batch is kept."""
        n = self.blocks.dictionary.n
        if posterior.root.shape[1] * n > HELD_ENTRIES:
            root = _affordable(posterior.root, n)
            return (
                self._columns(root[:, part]) for part in spans(root.shape[1], BATCH_ENTRIES // n)
            )
        last, columns = vars(self).get("_last_factor", (None, None))
        if last is not posterior:
            columns = self._columns(posterior.root)
            vars(self)["_last_factor"] = (posterior, columns)
        return [columns]

    def fitted(self, posterior: Posterior, target: Array) -> Array:
        """Hx."""
        sums = self.blocks.dictionary.project(self.annihilator(target))
        return self._columns(posterior.root @ (posterior.root.T @ sums))

    def left_out(self, posterior: Posterior, target: Array) -> Array:
        """Hx less each row's terms Hᵢⱼxⱼ from its own neighbourhood, partialled again.

        Partialling has moved some of a row's noise into the others, so x is first scaled up
        by 1 / Mᵢᵢ, or a cluster's by the inverse of its block. Independent rows are then divided
        by 1 − Hᵢᵢ / Mᵢᵢ, which without controls makes this the prediction of a fit that leaves
        the row out.
        """
        annihilator = self.annihilator
        n = len(target)
        restored = self.dependence.unpartial(annihilator(target), annihilator)
        predictions = self.fitted(posterior, target)
        leverage = np.zeros(n)
        for columns in self._factor(posterior):
            if self.dependence.is_independent:
                leverage += row_dots(columns, columns)
            else:
                nearby = self.dependence.neighbourhood_sums(columns * restored)
                predictions[:, 0] -= row_dots(columns, nearby)
        if self.dependence.is_independent:
            predictions -= leverage[:, None] * restored
            remaining = 1 - leverage / np.maximum(annihilator.diagonal, FITTED_EXACTLY)
            predictions /= np.maximum(remaining, LEAST_REMAINING)[:, None]
        return annihilator(predictions)


def _affordable(root: Array, n: int) -> Array:
    """``root``, or for thousands of dummies on many rows, random probes with about the same RR′."""
    if root.shape[1] <= PROBES or n * root.shape[1] <= EXACT_ENTRIES:
        return root
    square = root @ root.T
    jitter = CROSS_PRODUCT_RANK * square.diagonal().max() * np.eye(len(square))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(square), PROBES))
    return np.linalg.cholesky(square + jitter) @ signs / np.sqrt(PROBES)
