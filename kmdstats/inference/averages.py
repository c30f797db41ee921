"""An estimate as the weighted sum a′y, and the same sum of made-up outcomes.

For one parameter, the row weights a have a′x = 1 for its regressor x, and a′x = 0 for every other
regressor and control. Arrays are (n, q), transformed like the residuals. An influence is an (n,)
array whose sum is the error of an estimate, with the errors of the controls and of the fitted
instruments counted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, row_dots, side_by_side
from kmdstats.estimation.estimate import Estimate
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.collinearity import orthonormalise


@dataclass(frozen=True)
class Average:
    """The parameter at ``position`` of an ``estimate``, whose ``exogenous`` ones are marked.

    ``adjusted`` maps residuals to those that the covariance type puts in the scores.
    """

    estimate: Estimate
    position: int
    exogenous: Array
    adjusted: Callable[[Array], Array]

    @cached_property
    def _to_params(self) -> Array:
        """From the scores A′ρ to the parameters' errors. The Jacobian is minus the regressors."""
        return -self.estimate.expansion.to_params @ self.estimate.bread

    @cached_property
    def _all_weights(self) -> list[Array]:
        """For each equation, the (n, k) row weights of every parameter."""
        estimate = self.estimate
        return [estimate.instruments @ (mixing @ self._to_params.T) for mixing in estimate.mixing]

    @cached_property
    def _all_regressors(self) -> list[Array]:
        expansion = self.estimate.expansion
        return [-expansion.basis @ slopes for slopes in expansion.slopes]

    @cached_property
    def _annihilators(self) -> list[Annihilator]:
        """For each equation, what removes the controls and its exogenous regressors."""
        controls = self.estimate.problem.transform.annihilator
        is_given = self.exogenous & (np.arange(len(self.exogenous)) != self.position)
        return [
            controls.including(orthonormalise(X[:, is_given & X.any(axis=0)])[0])
            for X in self._all_regressors
        ]

    def net(self, values: Array) -> Array:
        """``values`` less their least-squares fit on the controls and exogenous regressors."""
        return side_by_side([M(values[:, [e]]) for e, M in enumerate(self._annihilators)])

    @cached_property
    def weights(self) -> Array:
        """a."""
        return side_by_side([weights[:, self.position] for weights in self._all_weights])

    @cached_property
    def regressor(self) -> Array:
        """x, net of what is exogenous."""
        return self.net(side_by_side([X[:, self.position] for X in self._all_regressors]))

    @cached_property
    def residuals(self) -> Array:
        """With a′ρ = 0 exactly, which a search or a single Newton step only comes near."""
        residuals = self.net(self.estimate.expansion.residuals)
        return residuals - self.regressor * np.sum(self.weights * residuals)

    def of_outcome(self, outcome: Array) -> tuple[float, Array]:
        """The coefficient a′u of a made-up ``outcome`` u, and the residuals of that fit."""
        outcome = self.estimate.problem.transform.annihilator(outcome)
        slopes = np.sum([u @ a for u, a in zip(outcome.T, self._all_weights)], axis=0)
        fitted = side_by_side([X @ slopes for X in self._all_regressors])
        return float(slopes[self.position]), outcome - fitted

    def influence(self, residuals: Array) -> Array:
        """Of a coefficient whose fit leaves these ``residuals``, which need not have mean zero."""
        through = self.estimate.scores_through_instruments(residuals)
        direct = row_dots(self.weights, self.adjusted(residuals))
        return direct + through @ self._to_params[self.position]

    def group_sum(self, rows: Array, values: Array) -> tuple[float, Array]:
        """Σ aᵢvᵢ over the marked ``rows``, for ``values`` that are `net`, and its influence.

        The values were partialled with estimated coefficients, whose error adds a second term.
        """
        total, residuals = self.of_outcome(rows[:, None] * values)
        in_group = rows[:, None] * self.weights
        return total, self.influence(residuals) - row_dots(in_group - self.net(in_group), values)

    def through_others(self, rows: Array) -> Array:
        """The influence on the ``rows``' Σ aᵢρᵢ of the errors in other endogenous coefficients."""
        influence = np.zeros(len(rows))
        residuals = self.estimate.score_residuals
        for other in np.flatnonzero(~self.exogenous):
            if other != self.position:
                x = self.net(side_by_side([X[:, other] for X in self._all_regressors]))
                a = side_by_side([weights[:, other] for weights in self._all_weights])
                influence -= np.sum(rows[:, None] * self.weights * x) * row_dots(a, residuals)
        return influence

    def agreement_scores(self, rows: Array) -> Array:
        """(n,) scores of the ``rows``' Σ aᵢρᵢ if the model holds, net of all that was estimated."""
        in_group = self.net(rows[:, None] * self.weights)
        slopes = np.sum([b @ X for b, X in zip(in_group.T, self._all_regressors)], axis=0)
        free = in_group - side_by_side([a @ slopes for a in self._all_weights])
        return row_dots(free, self.residuals)

    def first_stage_scores(self, rows: Array) -> Array:
        """(n,) scores of the noise in the ``rows``' weight, with the instruments taken as given."""
        noise = self.regressor - self.weights / np.sum(self.weights**2)
        return rows * row_dots(self.weights, noise)
