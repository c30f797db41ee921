"""E[g | X], learned for each endogenous column of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.efficient.ridge import Posterior
from kmdstats.estimation.efficient.smoother import Smoother

#: The log likelihood that the curved blocks must add.
TOLL = 1.5


@dataclass(frozen=True)
class FirstStage:
    """(n, m) ``predictions`` of m partialled columns, their ``noise``, and which are ``curved``.

    There are no ``fits`` where the instruments are no more than enough, and are used as they are.
    """

    predictions: Array
    noise: Array
    curved: Array
    smoother: Smoother
    fits: list[Posterior]

    @property
    def degrees(self) -> list[float]:
        """The effective number of instruments behind each prediction."""
        return [fit.degrees for fit in self.fits] or [float(len(self.curved))] * len(self.curved)

    def echo(self, residuals: Array) -> Array:
        """Each row's noise times what the smoother makes of the other rows' (n, 1) ``residuals``.

        A row also moves A′ρ through the instruments of the others. Half of this in its score
        gives the many-instrument term of the variance, Σ HᵢⱼHⱼᵢ cov(v, ρ)², and a little more.
        """
        if not self.fits:
            return np.zeros_like(self.noise)
        return self.noise * np.hstack([self.smoother.left_out(fit, residuals) for fit in self.fits])


def learn_first_stage(
    plain: Smoother, shield: Callable[[], Array], targets: Array, may_curve: bool = True
) -> FirstStage:
    """Linear unless curvature pays its toll. ``shield()`` gives the columns that it also costs."""
    m, columns = targets.shape[1], [column[:, None] for column in targets.T]
    curved, smoother, fits = np.zeros(m, dtype=bool), plain, []
    exact = plain.ridge.least_squares(m)
    if may_curve and plain.ridge.can_curve:
        shielded = plain.without(shield())
        pairs = [shielded.straight_and_bent(x) for x in columns]
        curved = np.array([bent.evidence > straight.evidence + TOLL for straight, bent in pairs])
        curved |= exact is not None and exact.degrees < m
        if curved.any() or shielded is plain:
            smoother, fits = shielded, [pair[int(bends)] for pair, bends in zip(pairs, curved)]
    if curved.any():
        # Leaving rows out would make too few instruments look like enough.
        exact = smoother.ridge.least_squares(m - 1, curved=True)
    if exact is not None:
        predictions = smoother.fitted(exact, targets)
        noise = smoother.annihilator(targets) - predictions
        return FirstStage(predictions, noise, curved, smoother, [])
    fits = fits or [plain.straight_and_bent(x, False)[0] for x in columns]
    predictions = np.hstack([smoother.left_out(fit, x) for fit, x in zip(fits, columns)])
    return FirstStage(
        predictions, smoother.annihilator(targets) - predictions, curved, smoother, fits
    )
