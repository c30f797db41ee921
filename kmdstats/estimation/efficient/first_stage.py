"""E[g | X], learned for the endogenous columns g of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from kmdstats._utils.arrays import Array, combined, side_by_side
from kmdstats._utils.split import by_rows
from kmdstats.estimation.efficient.ridge import Posterior
from kmdstats.estimation.efficient.smoother import Smoother
from kmdstats.partialling.collinearity import orthonormalise

#: The log marginal likelihood that the curved blocks must add. A linear first stage passes it in
#: about one sample in twenty.
CURVE_EVIDENCE = 1.5


@dataclass(frozen=True)
class FirstStage:
    """(n, m) ``predictions`` of m partialled columns, and their errors ``noise``.

    There is one of ``fits`` for each canonical combination of the columns, and ``to_columns`` takes
    those combinations back. There are no fits where the instruments are no more than enough, and
    are used as they are.
    """

    predictions: Array
    noise: Array
    is_curved: bool
    smoother: Smoother
    fits: list[Posterior]
    to_columns: Array

    @property
    def degrees(self) -> float:
        """The effective number of instruments behind a prediction, the trace of its hat matrix."""
        m = self.predictions.shape[1]
        return float(np.mean([fit.degrees for fit in self.fits])) if self.fits else m

    def indirect_scores(self, residuals: Array) -> Array:
        """Each row's noise v times what the smoother H makes of the others' (n, 1) ``residuals``.

        A row also moves A′ρ through the instruments of the other rows. Half of this in its score
        gives the many-instrument term of the variance, Σ HᵢⱼHⱼᵢ cov(v, ρ)² (Chao and others 2012),
        and a little more.
        """
        if not self.fits:
            return np.zeros_like(self.noise)
        partialled = self.smoother.annihilator(residuals)
        smoothed = np.hstack([self.smoother.left_out(fit, partialled) for fit in self.fits])
        noise = combined(self.noise, np.linalg.inv(self.to_columns))
        products = by_rows(np.multiply, noise, smoothed, width=len(self.fits), is_costly=True)
        return combined(products, self.to_columns)


def _canonical_combinations(smoother: Smoother, targets: Array) -> Array:
    """(m, m) uncorrelated combinations of ``targets``, ordered by how well they are predicted.

    Each combination gets penalties of its own. These are the same in any basis of the regressors,
    so the estimate is too.
    """
    if targets.shape[1] == 1:
        return np.eye(1)
    basis, triangle = orthonormalise(smoother.annihilator(targets))
    whitening = np.linalg.inv(triangle)
    sums = smoother.blocks.dictionary.project(basis)
    return whitening @ np.linalg.eigh(smoother.ridge.explained_products(sums))[1]


def learn_first_stage(
    plain: Smoother, curves: Callable[[], Array], targets: Array, may_curve: bool = True
) -> FirstStage:
    """The first stage of the (n, m) ``targets``: linear, unless the evidence favours a curve.

    ``curves()`` gives the propensity curves, which a curved fit must also partial out.
    """
    m = targets.shape[1]
    combinations = _canonical_combinations(plain, targets)
    to_columns = np.linalg.inv(combinations)

    @cache
    def net(smoother: Smoother) -> list[Array]:
        """The combinations, as (n, 1) columns that the ``smoother`` has partialled."""
        return [x[:, None] for x in smoother.annihilator(combined(targets, combinations)).T]

    smoother = plain
    fits = []
    is_curved = False
    exact = plain.ridge.least_squares(m)
    if may_curve and plain.ridge.can_curve:
        guarded = plain.without(curves())
        pairs = [guarded.linear_and_curved(x) for x in net(guarded)]
        needs_curves = exact is not None and exact.degrees < m
        bends = [
            needs_curves or curved.evidence > linear.evidence + CURVE_EVIDENCE
            for linear, curved in pairs
        ]
        is_curved = any(bends)
        if is_curved or guarded is plain:
            smoother = guarded
            fits = [pair[1] if bent else pair[0] for pair, bent in zip(pairs, bends)]
    if is_curved:
        # Leaving rows out would make too few instruments look like enough.
        exact = smoother.ridge.least_squares(m - 1, curved=True)

    columns = net(smoother)
    partialled = combined(side_by_side(columns), to_columns)
    if exact is not None:
        fits = []
        predictions = smoother.fitted(exact, partialled)
    else:
        fits = fits or [plain.linear_and_curved(x, may_curve=False)[0] for x in columns]
        left_out = [smoother.left_out(fit, x) for fit, x in zip(fits, columns)]
        predictions = combined(side_by_side(left_out), to_columns)
    return FirstStage(predictions, partialled - predictions, is_curved, smoother, fits, to_columns)
