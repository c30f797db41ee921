"""What is minimised: Q = Σₑ ρ̃ₑ′K̃ρ̃ₑ / n².

Weights and controls act once, here. With ρ̃ₑ = √aₑ M √w ρₑ and K̃ = M√w K √w M, every
later formula is the plain one for unweighted rows without controls.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from kmdstats.arrays import Array
from kmdstats.gram.base import Gram
from kmdstats.gram.wrappers import OffDiagonal, transformed
from kmdstats.partialling.transform import Transform
from kmdstats.residuals.model import ResidualModel


@dataclass(frozen=True)
class Problem:
    """Residuals, their transform, and √aₑ for each equation."""

    model: ResidualModel
    transform: Transform
    equation_roots: Array

    def with_gram(self, gram: Gram) -> KernelProblem:
        """The problem of minimising ρ′Kρ, for a plain ``gram``."""
        wrapped = transformed(gram, self.transform)
        return KernelProblem(self.model, self.transform, self.equation_roots, wrapped)


@dataclass(frozen=True)
class KernelProblem(Problem):
    """A problem with its K̃."""

    gram: Gram

    @cached_property
    def off_diagonal(self) -> KernelProblem:
        """The same problem for the U-statistic."""
        return replace(self, gram=OffDiagonal(self.gram, self.transform.annihilator))
