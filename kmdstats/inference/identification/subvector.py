"""The null-imposed test of some endogenous parameters, with the others at their most favourable.

Those are set where the statistic is smallest against the mean of its draws, as in LIML, and the
joint test is run there. It rejects no more often than the joint test at the truth would if the
draws had one shape everywhere, and less often where the other parameters are well identified.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one
from kmdstats.errors import DataError, IdentificationError
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.profile import Profile
from kmdstats.estimation.search import minimise_locally
from kmdstats.inference.identification.null_imposed import Restricted
from kmdstats.inference.resampling import Resampler

SEARCH_DRAWS = 48
FAILURES = (DataError, IdentificationError, np.linalg.LinAlgError)


def most_favourable(forms: Array) -> Array:
    """The combination of `null_imposed`'s variants with the least statistic over its mean draw."""
    noise = forms[1:].mean(axis=0)
    scale = nonzero_or_one(np.sqrt(noise.diagonal()))
    values, vectors = np.linalg.eigh(noise / scale / scale[:, None])
    kept = values > 1e-13 * values[-1]
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return whiten @ np.linalg.eigh(whiten.T @ forms[0] @ whiten)[1][:, 0]


def at_most_favourable(forms: Array) -> Array:
    """The statistic and its draws at `most_favourable`, for a model that is linear."""
    weights = most_favourable(forms)
    weights = weights / (weights[0] or 1.0)
    return forms @ weights @ weights


def minimum_under_null(
    problem: KernelProblem, held: dict[str, float], fitted: dict[str, float]
) -> dict[str, float]:
    """The parameters that minimise Q given ``held``, sought from the ``fitted`` ones."""
    restricted = replace(problem, model=problem.model.fix(held))
    theta = np.array([fitted[name] for name in restricted.model.theta_names])
    params = minimise_locally(Profile.of(restricted), theta, 30).best.point.params
    return dict(zip(restricted.model.names, params))


@dataclass(frozen=True)
class NuisanceSearch:
    """Seeks the most favourable values of the endogenous parameters in ``limits``, in any model.

    ``restrict(held, start)`` fits the exogenous ones. A nonlinear residual can be blown up in a
    few rows, where any statistic looks like its draws, so the search keeps away from that.
    """

    restrict: Callable[[dict[str, float], dict[str, float]], Restricted]
    dependence: Dependence
    limits: dict[str, tuple[float, float]]

    def _forms(self, at: Restricted, free: list[str]) -> Array:
        return at.forms(free, Resampler(self.dependence, np.random.default_rng(0), SEARCH_DRAWS))

    def _ratio(self, at: Restricted) -> float:
        values = self._forms(at, [])[:, 0, 0]
        return float(values[0] / (values[1:].mean() or 1.0))

    def __call__(self, held: dict[str, float], start: dict[str, float]) -> Restricted:
        """Step to the best point of the linearised model, shortening until the ratio falls."""
        free, (low, high) = list(self.limits), np.transpose(list(self.limits.values()))
        at = self.restrict(held | {name: start[name] for name in free}, start)
        ratio, fewest = self._ratio(at), at.effective_rows / 2
        for _ in range(20):
            weights = most_favourable(self._forms(at, free))
            point, before = np.array([at.params[name] for name in free]), ratio
            for shrink in 0.4 ** np.arange(8):
                moved = np.clip(point + shrink * weights[1:] / (weights[0] or 1e-9), low, high)
                with suppress(*FAILURES):
                    trial = self.restrict(held | dict(zip(free, moved)), at.params)
                    if trial.effective_rows > fewest and (found := self._ratio(trial)) < ratio:
                        ratio, at = found, trial
                        break
            if ratio > 0.995 * before:
                break
        return at
