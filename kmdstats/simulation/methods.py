"""What can be run on a sample. Each method returns estimates, standard errors or a p-value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

import kmdstats
from kmdstats._utils.arrays import Array
from kmdstats.simulation import comparators
from kmdstats.simulation.designs import Draw

Row = dict[str, float]


@dataclass
class Trial:
    """A sample, the settings, and the fits that several methods share."""

    draw: Draw
    n_boot: int
    trees: int

    @cached_property
    def fit(self) -> Any:
        return _converged(self.draw.model().fit(progress=False))

    def errors(self, estimates: Array) -> Row:
        """Estimates less the truth."""
        pairs = zip(self.draw.truth.items(), estimates, strict=True)
        return {f"error {label}": estimate - truth for (label, truth), estimate in pairs}

    def estimates(self, result: Any) -> Row:
        spreads = {f"se {label}": se for label, se in zip(self.draw.truth, result.bse.to_numpy())}
        return self.errors(result.params.to_numpy()) | spreads

    def test(self, result: Any, method: str, rng: np.random.Generator) -> Row:
        return {
            "pvalue": result.spec_test(method, n_boot=self.n_boot, rng=rng, progress=False).pvalue
        }

    @cached_property
    def indicator_fit(self) -> Any:
        return _converged(self.draw.model(kernel="indicator").fit(progress=False))

    def smooth_fit(self, width: float) -> Any:
        """Lavergne and Patilea's estimator: a normal density of sd ``width``, no diagonal."""
        model = self.draw.model(bandwidth=np.sqrt(2) * width)
        return _converged(model.fit(statistic="U", progress=False))


def _converged(result: Any) -> Any:
    if not result.converged:
        raise kmdstats.KMDError("The fit did not converge.")
    return result


def _smooth_by_dimension(trial: Trial, rng: np.random.Generator) -> Row:
    """The smooth minimum distance estimator with the bandwidth n^(−1 / (p + 4))."""
    n, p = trial.draw.arrays["Z"].shape
    return trial.errors(trial.smooth_fit(n ** (-1 / (p + 4))).params)


def _comparator(estimator: Callable[[Draw], Array], trial: Trial, rng: np.random.Generator) -> Row:
    return trial.errors(estimator(trial.draw))


#: The methods by name. "kmd" is the paper's estimator with its bootstrap test.
METHODS: dict[str, Callable[[Trial, np.random.Generator], Row]] = {
    "kmd": lambda t, rng: t.estimates(t.fit) | t.test(t.fit, "bootstrap", rng),
    "efficient": lambda t, rng: t.estimates(t.fit.efficient()),
    "corrected": lambda t, rng: t.test(t.fit, "corrected", rng),
    "adaptive": lambda t, rng: t.test(t.fit, "adaptive", rng),
    "shin_md": lambda t, rng: t.errors(t.indicator_fit.params),
    "dominguez_lobato": lambda t, rng: t.test(t.indicator_fit, "bootstrap", rng),
    "smd_h1": lambda t, rng: t.errors(t.smooth_fit(1.0).params),
    "smd_hdim": _smooth_by_dimension,
    "dml_os": lambda t, rng: t.errors(comparators.forest_score(t.draw, rng, t.trees)),
    **{
        estimator.__name__: partial(_comparator, estimator)
        for estimator in comparators.DETERMINISTIC
    },
}
