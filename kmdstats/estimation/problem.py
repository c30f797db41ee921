"""What is minimised: Q = Σₑ ρ̃ₑ′K̃ρ̃ₑ / n².

Weights and controls act once, here. With ρ̃ₑ = √aₑ M √w ρₑ and K̃ = M√w K √w M, every
later formula is the plain one for unweighted rows without controls.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import IdentificationError, listing
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import OffDiagonal, Partialled, Weighted
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.columns import vanished
from kmdstats.partialling.effects import Cells, FixedEffects
from kmdstats.residuals.model import ResidualModel


@dataclass(frozen=True)
class Transform:
    """The map v → M√w v on rows.

    ``root_weights`` is √w with w of mean one. The coefficients of the controls in v
    are ``to_controls @ annihilator.basis.T @ √w v``.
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

    def with_controls(self, basis: Array, triangle: Array) -> Transform:
        """The transform that also removes the controls whose transformed columns are QR."""
        annihilator = Annihilator(basis, self.annihilator.effects)
        return Transform(self.root_weights, annihilator, np.linalg.inv(triangle))

    @property
    def partials(self) -> bool:
        """Whether M removes anything."""
        return self.annihilator.effects is not None or self.annihilator.basis.shape[1] > 0

    @property
    def tolerance(self) -> float:
        """The relative size under which a transformed column is rounding error."""
        return 1e-8 if self.partials else 1e-12

    @property
    def n_absorbed(self) -> int:
        effects = self.annihilator.effects
        return 0 if effects is None else effects.n_parameters

    def weigh(self, columns: Array) -> Array:
        """√w V."""
        return columns if self.root_weights is None else self.root_weights[:, None] * columns

    def unweigh(self, columns: Array) -> Array:
        """V / √w."""
        return columns if self.root_weights is None else columns / self.root_weights[:, None]

    def __call__(self, columns: Array) -> Array:
        return self.annihilator(self.weigh(columns))

    def require_variation(self, columns: Array, names: Sequence[str]) -> Array:
        """The transformed columns; one that M removes altogether is refused by name."""
        transformed = self(columns)
        if self.partials and columns.shape[1]:
            gone = vanished(columns, self.unweigh(transformed), centred=True)
            if gone.any():
                raise IdentificationError(
                    f"Not identified: {listing(np.asarray(names)[gone])}, being collinear with the "
                    "controls, their intercept or the absorbed effects. Remove it from one place."
                )
        return transformed

    def wrap(self, gram: Gram) -> Gram:
        """M√w K √w M."""
        if self.root_weights is not None:
            gram = Weighted(gram, self.root_weights)
        return Partialled(gram, self.annihilator) if self.partials else gram


@dataclass(frozen=True)
class Problem:
    """Residuals, their transform, √aₑ for each equation, and K̃."""

    model: ResidualModel
    transform: Transform
    equation_roots: Array
    gram: Gram

    @cached_property
    def off_diagonal(self) -> Problem:
        """The same problem for the U-statistic."""
        return replace(self, gram=OffDiagonal(self.gram, self.transform.annihilator))
