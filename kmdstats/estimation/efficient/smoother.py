"""Predictions from the other rows: those that a row is independent of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, row_dots, spans
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.efficient.blocks import Blocks
from kmdstats.estimation.efficient.ridge import Posterior, Ridge
from kmdstats.estimation.projection import BATCH_ENTRIES
from kmdstats.partialling.annihilator import Annihilator

EXACT_ENTRIES = 300_000_000
PROBES = 300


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
        explained, annihilator = (
            self.blocks.dictionary.project(columns),
            self.annihilator.including(columns),
        )
        return Smoother(
            self.blocks,
            annihilator,
            self.dependence,
            self.products - explained @ explained.T,
            self.squares,
        )

    @cached_property
    def ridge(self) -> Ridge:
        effects, (n, c) = self.annihilator.effects, self.annihilator.basis.shape
        df = n - c - (0 if effects is None else effects.n_parameters)
        return Ridge(self.blocks, self.products, self.squares, df)

    def straight_and_bent(
        self, target: Array, may_curve: bool = True
    ) -> tuple[Posterior, Posterior]:
        """The fits to an (n, 1) ``target`` without and with the curved blocks."""
        target, can_curve = self.annihilator(target), may_curve and self.ridge.can_curve
        sums, total = self.blocks.dictionary.project(target)[:, 0], float(np.sum(target**2))
        bent, inflation = self.ridge.fit(sums, total, can_curve, 1.0), 1.0
        if not self.dependence.is_independent:
            inflation = self._design_effect(bent, target)
            bent = self.ridge.fit(sums, total, can_curve, inflation)
        return self.ridge.fit(sums, total, False, inflation) if can_curve else bent, bent

    def _design_effect(self, posterior: Posterior, target: Array) -> float:
        """By how much dependence raises the variance of the fit's sums, at least 1."""
        residuals, root = (
            target - self.fitted(posterior, target),
            _affordable(posterior.root, len(target)),
        )
        dependent = independent = 0.0
        for batch in spans(root.shape[1], min(BATCH_ENTRIES // len(target), 64)):
            scores = self._columns(root[:, batch]) * residuals
            dependent += self.dependence.covariance(scores).trace()
            independent += np.sum(scores**2)
        return max(dependent / independent, 1.0) if independent else 1.0

    def _columns(self, coefficients: Array) -> Array:
        return self.annihilator(self.blocks.dictionary.expand(coefficients))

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
        annihilator, dependence, n = self.annihilator, self.dependence, len(target)
        restored = dependence.unpartial(annihilator(target), annihilator)
        found, leverage, root = (
            self.fitted(posterior, target),
            np.zeros(n),
            _affordable(posterior.root, n),
        )
        for batch in spans(root.shape[1], BATCH_ENTRIES // n):
            columns = self._columns(root[:, batch])
            found[:, 0] -= row_dots(columns, dependence.neighbourhood_sums(columns * restored))
            leverage += row_dots(columns, columns)
        if dependence.is_independent:
            found /= np.maximum(1 - leverage / np.maximum(annihilator.diagonal, 1e-9), 0.1)[:, None]
        return annihilator(found)


def _affordable(root: Array, n: int) -> Array:
    """``root``, or for thousands of dummies on many rows, random probes with the same RR′."""
    if root.shape[1] <= PROBES or n * root.shape[1] <= EXACT_ENTRIES:
        return root
    square = root @ root.T
    triangle = np.linalg.cholesky(square + 1e-10 * square.diagonal().max() * np.eye(len(square)))
    return (
        triangle @ np.random.default_rng(0).choice([-1.0, 1.0], (len(square), PROBES)) / PROBES**0.5
    )
