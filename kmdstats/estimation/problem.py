"""What is minimised: Q = Σₑ ρ̃ₑ′K̃ρ̃ₑ / n².

Weights and controls act once, here. With ρ̃ₑ = √aₑ M √w ρₑ and K̃ = M√w K √w M, every
later formula is the plain one for unweighted rows without controls.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

from kmdstats._utils.arrays import Array
from kmdstats.gram.backend import Backend
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import OffDiagonal, transformed
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.model import ResidualModel


@dataclass(frozen=True)
class Tangent:
    """How an index model's residuals relate to those of the weighted linear model at its tangent.

    Each row's weight is multiplied by ``slopes``, which is d = −∂ρ/∂η, and its residual is ρ / d.
    ``curvature`` is ∂ log d / ∂η, and ``spread`` the scale of each transformed residual.
    ``gram`` is the Gram matrix with the sampling weights alone.
    """

    slopes: Array
    curvature: Array | float
    spread: Array
    gram: Gram | None = None


@dataclass(frozen=True)
class Problem:
    """Residuals, their transform, and √aₑ for each equation."""

    model: ResidualModel
    transform: Transform
    equation_roots: Array
    tangent: Tangent | None = field(default=None, kw_only=True)

    @property
    def spread(self) -> Array | float:
        """What to divide the (n, q) transformed residuals by, to put them on one scale."""
        return 1.0 if self.tangent is None else self.tangent.spread[:, None]

    def carried(self, values: Array) -> Array:
        """Return √aₑ M √w times the (n, q) ``values``, which are in the units of ρ.

        At a tangent they are first divided by the slopes d, as its residuals are.
        """
        working = values if self.tangent is None else values / self.tangent.slopes[:, None]
        return self.transform(working) * self.equation_roots

    def with_gram(self, gram: Gram) -> KernelProblem:
        """The problem of minimising ρ′Kρ, for a plain ``gram``."""
        return self._with(transformed(gram, self.transform))

    def with_backend(self, backend: Backend) -> KernelProblem:
        """The same for the K of a ``backend``."""
        return self._with(backend.transformed(self.transform))

    def _with(self, gram: Gram) -> KernelProblem:
        return KernelProblem(
            self.model, self.transform, self.equation_roots, gram, tangent=self.tangent
        )


@dataclass(frozen=True)
class KernelProblem(Problem):
    """A problem with its K̃."""

    gram: Gram

    @cached_property
    def off_diagonal(self) -> KernelProblem:
        """The same problem for the U-statistic."""
        return replace(self, gram=OffDiagonal(self.gram, self.transform.annihilator))
