"""The classical first-stage statistics, under any covariance.

Q is an (n, L) orthonormal basis of the excluded instruments and X the (n, m) endogenous
regressors, both free of the exogenous ones. Each statistic tests Q′Xb = 0 for some b.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, column_norms
from kmdstats.inference.identification.strength import effective_f
from kmdstats.inference.wald import wald


@dataclass(frozen=True)
class FirstStageStatistics:
    """``variance(b)`` is the covariance of Q′Xb, from the residuals of Xb on Q."""

    instruments: Array
    regressors: Array
    variance: Callable[[Array], Array]

    @property
    def _slopes(self) -> Array:
        return self.instruments.T @ self.regressors

    def partial_r2(self) -> Array:
        return (column_norms(self._slopes) / column_norms(self.regressors)) ** 2

    def f_statistics(self) -> Array:
        """(m, 3): the robust F; Montiel Olea and Pflueger's π′π / tr V; and Sanderson and
        Windmeijer's, for the column's residual from a 2SLS fit on the others."""
        slopes, found = self._slopes, []
        count, m = slopes.shape
        for j, unit in enumerate(np.eye(m)):
            variance, others = self.variance(unit), np.arange(m) != j
            robust = wald(slopes[:, j], variance) / count
            conditional = robust if m == 1 else np.nan
            if 1 < m <= count:
                given = unit.copy()
                given[others] = -np.linalg.lstsq(slopes[:, others], slopes[:, j], rcond=None)[0]
                conditional = wald(slopes @ given, self.variance(given)) / (count - m + 1)
            effective = effective_f(float(slopes[:, j] @ slopes[:, j]), variance.trace())
            found.append([robust, effective if robust == robust else np.nan, conditional])
        return np.array(found)

    def rank_statistic(self) -> float:
        """Kleibergen and Paap's Wald statistic over L, along the least canonical correlation."""
        count, m = self._slopes.shape
        if count < m:
            return np.nan
        whiten = np.linalg.inv(np.linalg.qr(self.regressors, mode="r"))
        left, _, right = np.linalg.svd(self._slopes @ whiten)
        weakest, spare = whiten @ right[-1], left[:, m - 1 :]
        return (
            wald(spare.T @ self._slopes @ weakest, spare.T @ self.variance(weakest) @ spare) / count
        )
