"""One Newton step toward the optimal instruments Var(ρ | X)⁻¹ E[g | X]."""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array, column_norms, evenly_spaced, side_by_side
from kmdstats.errors import IdentificationError
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.expansion import Expansion, expand
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.ridge import LeaveOneOutRidge
from kmdstats.gram.lowrank import Landmarks
from kmdstats.kernels.radial import Gaussian
from kmdstats.kernels.space import Space

FEATURES = 150
LINEAR_WEIGHT = 0.5


def _smoother(space: Space) -> LeaveOneOutRidge:
    """Ridge on Gaussian features and linear trends, whichever kernel the fit used."""
    kernel_map = space.fit(Gaussian(), standardize=True)
    kernel, points = kernel_map.kernel, kernel_map.embed(space.values)
    pool = points[space.order[evenly_spaced(len(points), 2_000)]]
    landmarks = Landmarks.choose(kernel, pool, 1e-5, FEATURES)[0]
    trends = kernel_map.scaling(space.values)[:, ~space.categorical]
    trends = np.clip(trends, -4, 4) * LINEAR_WEIGHT

    def blocks(rows: slice) -> Array:
        sections = kernel.evaluate(points[rows], landmarks.points)
        return np.hstack([landmarks.whiten(sections), trends[rows]])

    held = blocks(slice(None)) if len(points) <= 20_000 else None
    width = landmarks.rank + trends.shape[1]
    return LeaveOneOutRidge(blocks if held is None else held.__getitem__, len(points), width)


def _scales(smoother: LeaveOneOutRidge, residuals: Array) -> Array:
    """sd(ρₑ | X) up to a factor, from a cautious fit to log squared residuals."""
    squares = residuals**2
    logs = smoother.predict(np.log(squares + 0.02 * squares.mean(axis=0)), caution=1.0)
    variances = np.exp(logs - logs.mean(axis=0))
    return np.sqrt(np.maximum(variances, 0.05))


def efficient_step(estimate: KernelEstimate, space: Space, exogenous: Array) -> Estimate:
    """Update ``estimate``. Jacobian columns marked ``exogenous`` are their own expectation."""
    problem, first = estimate.problem, estimate.expansion
    transform, smoother = problem.transform, _smoother(space)
    residuals = transform.unweigh(first.residuals)
    scales = _scales(smoother, residuals)

    expected = []
    for slopes in first.slopes:
        jacobian = transform.unweigh(first.basis @ slopes)
        unknown = ~exogenous & slopes.any(axis=0)
        if unknown.any():
            known = np.linalg.qr(jacobian[:, exogenous & slopes.any(axis=0)])[0]
            trend = known @ (known.T @ jacobian[:, unknown])
            jacobian[:, unknown] = trend + smoother.predict(jacobian[:, unknown] - trend)
        expected.append(jacobian @ first.to_params)

    standardised = residuals / scales
    lengths = column_norms(standardised)
    correlation = (standardised / lengths).T @ (standardised / lengths)
    # Budget shares that add up to one make the correlation matrix singular.
    precision = np.linalg.inv(correlation + 1e-3 * np.eye(len(lengths)))
    scales = scales * lengths
    weighted = [column / scales[:, [e]] for e, column in enumerate(expected)]
    instruments = [
        transform(sum(weight * column for weight, column in zip(row, weighted)) / scales[:, [e]])
        for e, row in enumerate(precision)
    ]

    k, q = len(first.params), len(instruments)
    stacked, mixing = side_by_side(instruments), np.eye(q * k).reshape(q * k, q, k).swapaxes(0, 1)

    def at(expansion: Expansion) -> Estimate:
        pieces = zip(instruments, expansion.loadings)
        slope = np.sum([(A.T @ expansion.basis) @ loading for A, loading in pieces], axis=0)
        if np.linalg.cond(slope / column_norms(slope.T)[:, None]) > 1e12:
            raise IdentificationError(
                "The estimated optimal instruments do not identify the parameters. Keep the "
                "first-step estimate."
            )
        bread = np.linalg.inv(slope)
        return Estimate(problem, expansion, stacked, mixing, bread, estimate.convergence)

    before = at(first)
    return at(expand(problem, first.moved(-before.bread @ before.moments(first.residuals)).params))
