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
        """Choose landmarks to the tolerance `TOLERANCES[number]`; see `pivoted_cholesky`."""
        landmarks, lost = Landmarks.choose(kernel, pool, TOLERANCES[number], max_rank, gives_up)
        return cls(kernel, pool, max_rank, number, landmarks, lost)

    def closer(self, worst: Array) -> Attempt | None:
        """The attempt at the next tolerance, with the ``worst`` represented points added to the
        pool.

        It is None when the rank or the tolerances are used up.
        """
        if self.landmarks.rank == self.max_rank or self.number + 1 == len(TOLERANCES):
            return None
        return self.of(
            self.kernel, np.concatenate([self.pool, worst]), self.max_rank, self.number + 1
        )
