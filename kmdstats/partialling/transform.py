"""Weights, controls and absorbed effects as one map on rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, ones_beside
from kmdstats._utils.split import is_split
from kmdstats._utils.tolerances import PARTIALLED_OUT
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.effects import FixedEffects

#: Without partialling, a column's only error is the rounding of its QR decomposition.
QR_ROUNDING = 1e-12


@dataclass(frozen=True)
class Transform:
    """The map v → M√w v on rows.

    ``root_weights`` is √w with w of mean one. ``to_controls`` takes coefficients on the
    annihilator's basis to those on the controls.
    """

    root_weights: Array | None
    annihilator: Annihilator
    to_controls: Array

    @classmethod
    def of(cls, weights: Array | None, effects: Sequence[Cells], n: int) -> Transform:
        """The transform without controls."""
        roots = None if weights is None else np.sqrt(weights / weights.mean())
        absorbed = FixedEffects(effects, roots) if effects else None
        return cls(roots, Annihilator(np.empty((n, 0)), absorbed), np.empty((0, 0)))

    def including(self, basis: Array) -> Transform:
        """The transform that also removes an orthonormal ``basis`` U, for which MU = U."""
        if not basis.shape[1]:
            return self
        return replace(self, annihilator=self.annihilator.including(basis))

    def with_controls(self, basis: Array, triangle: Array) -> Transform:
        """The transform that also removes the controls whose transformed columns are QR."""
        annihilator = Annihilator(basis, self.annihilator.effects)
        return replace(self, annihilator=annihilator, to_controls=np.linalg.inv(triangle))

    def reweighted(self, factors: Array) -> Transform:
        """The transform without controls, whose weights are these times the (n,) ``factors``."""
        weights = self.weights * factors
        roots = np.sqrt(weights / weights.mean())
        effects = self.annihilator.effects
        absorbed = None if effects is None else effects.reweighted(roots)
        annihilator = Annihilator(self.annihilator.leading[:, :0], absorbed)
        return type(self)(roots, annihilator, np.empty((0, 0)))

    @property
    def partials(self) -> bool:
        """Whether M removes anything."""
        return self.annihilator.effects is not None or self.annihilator.n_columns > 0

    @property
    def tolerance(self) -> float:
        """The relative size under which a transformed column is rounding error."""
        return PARTIALLED_OUT if self.partials else QR_ROUNDING

    @property
    def n_absorbed(self) -> int:
        effects = self.annihilator.effects
        return 0 if effects is None else effects.n_parameters

    @property
    def weights(self) -> Array:
        """w, with ones where there are no weights."""
        roots = self.root_weights
        return ones_beside(self.annihilator.leading)[:, 0] if roots is None else roots**2

    def weigh(self, columns: Array) -> Array:
        """√w V."""
        return columns if self.root_weights is None else self.root_weights[:, None] * columns

    def unweigh(self, columns: Array) -> Array:
        """V / √w."""
        return columns if self.root_weights is None else columns / self.root_weights[:, None]

    def __call__(self, columns: Array) -> Array:
        return self.annihilator(self.weigh(columns))

    def in_place(self, columns: Array) -> Array:
        """M√w V, which may overwrite V."""
        if self.root_weights is not None and not is_split(columns):
            columns *= self.root_weights[:, None]
            return self.annihilator.in_place(columns)
        return self.annihilator.in_place(self.weigh(columns))

    def regress(self, columns: Array) -> tuple[Array, Array]:
        """M√w V for plain (n, m) ``columns`` V, and their (c, m) coefficients on the controls."""
        transformed, coordinates = self.annihilator.split(self.weigh(columns))
        return transformed, self.to_controls @ coordinates
