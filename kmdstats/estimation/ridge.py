"""Leave-one-out ridge regression on kernel features, tuned by its own errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kmdstats.arrays import Array
from kmdstats.parallel import fill_rows, sum_over_rows

# Penalties as multiples of the largest eigenvalue; the first leaves only the mean.
PENALTIES = np.append(1e9, np.logspace(1, -5, 13))


class LeaveOneOutRidge:
    """Regressions with a free intercept on the (n, ``width``) features ``blocks(rows)``."""

    def __init__(self, blocks: Callable[[slice], Array], n: int, width: int) -> None:
        self.blocks, self.n, self.width = blocks, n, width
        self.mean = sum_over_rows(lambda rows: blocks(rows).sum(axis=0), n, width) / n

        def products(rows: slice) -> Array:
            centred = blocks(rows) - self.mean
            return centred.T @ centred

        values, self.axes = np.linalg.eigh(sum_over_rows(products, n, width))
        self.shrinkage = 1 / (np.abs(values)[:, None] + PENALTIES * max(values[-1], 1e-300))

    def _rotated(self, rows: slice) -> Array:
        return (self.blocks(rows) - self.mean) @ self.axes

    def predict(self, targets: Array, caution: float = 0.0) -> Array:
        """Each row's prediction from the other rows, for each column of ``targets``.

        The penalty is the one with least squared error, or the largest whose error is
        within ``caution`` standard errors of that.
        """
        n, width, m = self.n, self.width, targets.shape[1]
        centred = targets - targets.mean(axis=0)
        moments = sum_over_rows(lambda rows: self._rotated(rows).T @ centred[rows], n, width)
        slopes = (self.shrinkage[:, :, None] * moments[:, None, :]).reshape(width, -1)

        def errors(rows: slice) -> Array:
            rotated = self._rotated(rows)
            unexplained = 1 - 1 / n - rotated**2 @ self.shrinkage
            fitted = (rotated @ slopes).reshape(len(rotated), -1, m)
            return (centred[rows, None, :] - fitted) / unexplained[:, :, None]

        def loss_products(rows: slice) -> Array:
            losses = np.pad(errors(rows) ** 2, ((0, 0), (0, 1), (0, 0)), constant_values=1.0)
            return losses.transpose(2, 1, 0) @ losses.transpose(2, 0, 1)

        chosen = []
        for products in sum_over_rows(loss_products, n, width):
            loss, squares = products[-1, :-1], products[:-1, :-1]
            best = loss.argmin()
            spread = np.sqrt(np.abs(squares.diagonal() - 2 * squares[best] + squares[best, best]))
            chosen.append(int(np.argmax(loss <= loss[best] + caution * spread)))
        out = np.empty_like(targets)
        return targets - fill_rows(out, lambda rows: errors(rows)[:, chosen, range(m)], width)
