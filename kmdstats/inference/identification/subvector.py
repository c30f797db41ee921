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
from kmdstats._utils.tolerances import SUM_ROUNDING
from kmdstats.errors import DataError, IdentificationError
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.profile import Profile
from kmdstats.estimation.search import minimise_locally
from kmdstats.inference.identification.null_imposed import Restricted
from kmdstats.inference.resampling import Resampler

#: The search needs only the mean of the draws, for which a few dozen are enough.
SEARCH_DRAWS = 48
FAILURES = (DataError, IdentificationError, np.linalg.LinAlgError)
#: The most times that the search linearises the model.
MAX_STEPS = 20
#: A step that fails is shortened by this factor.
SHRINKAGE = 0.4
#: So many lengths are tried, the last being under 1/500 of the first.
STEP_LENGTHS = 8
#: Replaces a zero weight on the residuals, which would put the best point at infinity.
LEAST_WEIGHT = 1e-9
#: The search ends once a step leaves more than this share of the ratio.
STALLED = 0.995


def most_favourable(forms: Array) -> Array:
    """Return the m weights w that minimise w′Aw / w′Bw, the statistic over its mean draw.

    ``forms`` is the (1 + draws, m, m) result of `null_imposed`. A is its first matrix and B the
    mean of the others, so w is their generalised eigenvector of least eigenvalue, as in LIML.
    """
    noise = forms[1:].mean(axis=0)
    scale = nonzero_or_one(np.sqrt(noise.diagonal()))
    values, vectors = np.linalg.eigh(noise / scale / scale[:, None])
    kept = values > SUM_ROUNDING * values[-1]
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
        free = list(self.limits)
        (low, high) = np.transpose(list(self.limits.values()))
        at = self.restrict(held | {name: start[name] for name in free}, start)
        ratio = self._ratio(at)
        fewest = at.effective_rows / 2
        for _ in range(MAX_STEPS):
            weights = most_favourable(self._forms(at, free))
            point = np.array([at.params[name] for name in free])
            before = ratio
            for shrink in SHRINKAGE ** np.arange(STEP_LENGTHS):
                moved = np.clip(
                    point + shrink * weights[1:] / (weights[0] or LEAST_WEIGHT), low, high
                )
                with suppress(*FAILURES):
                    trial = self.restrict(held | dict(zip(free, moved)), at.params)
                    if (
                        trial.effective_rows > fewest
                        and (trial_ratio := self._ratio(trial)) < ratio
                    ):
                        ratio = trial_ratio
                        at = trial
                        break
            if ratio > STALLED * before:
                break
        return at
