"""Ever closer low-rank approximations, until an estimate is as good as exact."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.gram.lowrank import Landmarks
from kmdstats.kernels.base import Kernel

#: Shares of the trace that successive attempts at an accurate low rank may leave out.
TOLERANCES = (1.5e-5, 1e-7, 1e-11)


@dataclass(frozen=True)
class Attempt:
    """Landmarks among the candidates ``pool``, which leave out a share ``lost`` of its trace."""

    kernel: Kernel
    pool: Array
    max_rank: int
    number: int
    landmarks: Landmarks
    lost: float

    @classmethod
    def of(
        cls, kernel: Kernel, pool: Array, max_rank: int, number: int = 0, gives_up: bool = False
    ) -> Attempt:
        """It ``gives_up`` at a quarter of the rank, if the whole is plainly too little."""
        found = Landmarks.choose(kernel, pool, TOLERANCES[number], max_rank, gives_up)
        return cls(kernel, pool, max_rank, number, *found)

    def closer(self, worst: Array) -> Attempt | None:
        """The next attempt, with the points that this one served ``worst`` as candidates too."""
        if self.landmarks.rank == self.max_rank or self.number + 1 == len(TOLERANCES):
            return None
        return self.of(
            self.kernel, np.concatenate([self.pool, worst]), self.max_rank, self.number + 1
        )
