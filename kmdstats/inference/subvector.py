"""The null-imposed test of some endogenous parameters, with the others at their most favourable.

Those are set where the statistic is smallest against the mean of its draws, as in LIML, and the
joint test is run there. It rejects no more often than the joint test at the truth would if the
draws had one shape everywhere, and less often where the other parameters are well identified.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kmdstats.arrays import Array, nonzero_or_one
from kmdstats.errors import DataError, IdentificationError
from kmdstats.estimation.dependence import Dependence
from kmdstats.estimation.problem import KernelProblem
from kmdstats.estimation.profile import Profile
from kmdstats.estimation.search import minimise_locally
from kmdstats.inference.null_imposed import Restricted, null_imposed, restrict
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


@dataclass(frozen=True)
class NuisanceSearch:
    """Seeks the most favourable values of the ``free`` endogenous parameters, in any model."""

    problem: KernelProblem
    dependence: Dependence
    free: list[str]
    fitted: dict[str, float]

    def _forms(self, at: Restricted, slopes: list[Array]) -> Array:
        resampler = Resampler(self.dependence, np.random.default_rng(0), SEARCH_DRAWS)
        return null_imposed(self.problem, at.annihilators, [at.residuals, *slopes], resampler)

    def _ratio(self, at: Restricted) -> float:
        values = self._forms(at, [])[:, 0, 0]
        return float(values[0] / (values[1:].mean() or 1.0))

    def _descend(self, held: dict[str, float], start: dict[str, float]) -> tuple[float, Restricted]:
        """Step to the best point of the linearised model, halving until the ratio falls."""
        model = self.problem.model
        limits = dict(zip(model.theta_names, zip(model.lower, model.upper)))
        low, high = np.transpose([limits.get(name, (-np.inf, np.inf)) for name in self.free])
        at = restrict(self.problem, held | {name: start[name] for name in self.free}, start)
        ratio = self._ratio(at)
        for _ in range(20):
            weights = most_favourable(self._forms(at, at.slopes(self.problem, self.free)))
            point, before = np.array([at.params[name] for name in self.free]), ratio
            for shrink in 0.4 ** np.arange(8):
                moved = np.clip(point + shrink * weights[1:] / (weights[0] or 1e-9), low, high)
                try:
                    trial = restrict(self.problem, held | dict(zip(self.free, moved)), at.params)
                except FAILURES:
                    continue
                if (found := self._ratio(trial)) < ratio:
                    ratio, at = found, trial
                    break
            if ratio > 0.995 * before:
                break
        return ratio, at

    def __call__(self, held: dict[str, float]) -> Restricted:
        """From the minimum of Q under the null, and from the unrestricted estimates."""
        restricted, found = replace(self.problem, model=self.problem.model.fix(held)), []
        theta = np.array([self.fitted[name] for name in restricted.model.theta_names])
        with np.errstate(all="ignore"):
            try:
                params = minimise_locally(Profile.of(restricted), theta, 30).best.point.params
                found.append(self._descend(held, dict(zip(restricted.model.names, params))))
            except FAILURES:
                pass
            if not found or found[0][0] > 1:
                try:
                    found.append(self._descend(held, self.fitted))
                except FAILURES:
                    if not found:
                        raise
        return min(found, key=lambda pair: pair[0])[1]
