"""M = I − P, the projection off dense columns and fixed effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, row_dots, side_by_side
from kmdstats.partialling.effects import FixedEffects


class Annihilator:
    """The (n, n) matrix M = I − D(D′D)⁻D′ − UU′, which is never formed.

    D holds the dummies of ``effects``. U is the (n, c) ``basis``, orthonormal and orthogonal to
    D.
    """

    def __init__(self, basis: Array, effects: FixedEffects | None = None) -> None:
        self.basis = basis
        self.effects = effects

    def __call__(self, columns: Array) -> Array:
        """MV for an (n, m) array."""
        if self.effects is not None:
            columns = self.effects.remove(columns)
        if not self.basis.shape[1]:
            return columns
        # Transposed, so that contiguous columns stay contiguous.
        product = np.multiply if self.basis.shape[1] == 1 else np.matmul
        explained = product(columns.T @ self.basis, self.basis.T).T
        return np.subtract(columns, explained, out=explained)

    def fitted(self, columns: Array) -> Array:
        """PV, which keeps its digits in rows where it is far smaller than V."""
        explained = self.basis @ (self.basis.T @ columns)
        return explained if self.effects is None else explained + self.effects.fitted(columns)

    def including(self, columns: Array) -> Annihilator:
        """The annihilator that also removes orthonormal ``columns`` V, for which MV = V."""
        if not columns.shape[1]:
            return self
        return Annihilator(side_by_side([self.basis, columns]), self.effects)

    @cached_property
    def diagonal(self) -> Array:
        """diag(M): one minus each row's leverage."""
        diagonal = 1.0 - row_dots(self.basis, self.basis)
        return diagonal if self.effects is None else diagonal - self.effects.leverage
