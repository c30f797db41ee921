"""How much the conditioning variables say about each endogenous Jacobian column.

F = x̃′K̃x̃ / (its mean without signal). Here x̃ is the column's residual from a KMD
fit on all the others, less the exogenous ones, and K̃ is K projected off the others.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kmdstats.arrays import Array, row_dots, symmetric_root
from kmdstats.estimation.dependence import Dependence, Independent
from kmdstats.estimation.estimate import Estimate, contract
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import Projection
from kmdstats.inference.covariances.sandwich import small_sample_factor
from kmdstats.inference.exogenous import exogenous_coordinates
from kmdstats.inference.spectral import feature_covariance, feature_jacobian, leading_features

WEAK = 10.0


def own_directions(estimate: KernelEstimate, exogenous: Array) -> list[tuple[Array, Array]]:
    """For each endogenous parameter: its whitened direction c with c′Δc = 1, and x̃ as (m, q)."""
    expansion, found = estimate.expansion, []
    known = exogenous_coordinates(estimate, exogenous)
    for row in expansion.to_params[~exogenous]:
        direction = estimate.bread @ row / np.sqrt(row @ estimate.bread @ row)
        shifts = expansion.shift(direction).T
        found.append((direction, np.transpose([x - W @ (W.T @ x) for x, W in zip(shifts, known)])))
    return found


def _others(estimate: KernelEstimate, direction: Array) -> Array:
    """The bread of all parameters but the one along ``direction``."""
    return estimate.bread - np.outer(direction, direction)


def noise_from_features(
    estimate: KernelEstimate, direction: Array, covariance: Array, jacobian: Array
) -> float:
    """The mean of x̃′K̃x̃ without signal, from the covariance of Φ′x̃ and from Φ′g."""
    used = np.sum(_others(estimate, direction) * (jacobian.T @ covariance @ jacobian))
    return float(np.trace(covariance) - used)


def strength(estimate: KernelEstimate, exogenous: Array, dependence: Dependence) -> Array:
    """F for each parameter that is not ``exogenous``."""
    if exogenous.all():
        return np.empty(0)
    expansion, gram, noises = estimate.expansion, estimate.problem.gram, []
    if not isinstance(dependence, Independent):
        features = leading_features(estimate)
        jacobian = feature_jacobian(estimate, features)
        beyond = np.zeros(gram.n) if features.complete else gram.diagonal() - features.diagonal()
    for direction, coordinates in own_directions(estimate, exogenous):
        columns = (coordinates.T @ expansion.basis.T).T
        if isinstance(dependence, Independent):
            scores = contract(estimate.instruments, expansion.loadings, columns)
            used = np.sum(_others(estimate, direction) * (scores.T @ scores))
            noises.append(np.sum(gram.diagonal() @ columns**2) - used)
        else:
            covariance = feature_covariance(features, columns, dependence)
            noise = noise_from_features(estimate, direction, covariance, jacobian)
            noises.append(noise + np.sum(beyond @ columns**2))
    return 1 / np.maximum(noises, 1e-300)


def _signals(estimate: Estimate, exogenous: Array) -> Iterator[tuple[str, Array, Array]]:
    """For each endogenous parameter: its name, and as (n, q) the instrument a that isolates it,
    scaled to a′g = 1, and the residual on the instruments of x̃, its column given the others."""
    expansion, names = estimate.expansion, estimate.problem.model.names
    lengths = estimate.instruments.T @ estimate.instruments
    for position in np.flatnonzero(~exogenous):
        isolating = estimate.mixing @ (expansion.to_params @ estimate.bread).T
        products = np.sum(
            isolating.transpose(0, 2, 1) @ lengths @ isolating[:, :, position, None], 0
        )[:, 0]
        instrument = estimate.instruments @ isolating[:, :, position].T
        regressor = expansion.basis @ (expansion.slopes @ products).T / products[position]
        yield names[position], instrument, regressor - instrument / products[position]


def instrument_f(estimate: Estimate, exogenous: Array, dependence: Dependence) -> dict[str, float]:
    """The robust F of each endogenous column on its own instrument, given the other columns.

    It is honest only for instruments that were not fitted to the rows' own noise.
    """
    found = {}
    for name, instrument, noise in _signals(estimate, exogenous):
        noise = dependence.restore(noise, estimate.problem.transform.annihilator)
        scores = row_dots(instrument, noise)[:, None]
        found[name] = 1 / max(float(dependence.meat(scores.__getitem__, 1)[0, 0]), 1e-300)
    return found


def effective_f(
    estimate: Estimate, gram: Projection, exogenous: Array, dependence: Dependence
) -> dict[str, float]:
    """Montiel Olea and Pflueger's x̃′Px̃ / tr Var(Q′v), for an orthonormal basis Q of the
    instruments that the other parameters leave over."""
    found, transform, n = {}, estimate.problem.transform, estimate.n
    used = gram.rank + transform.annihilator.basis.shape[1]
    used += transform.n_absorbed * (not dependence.clusters)

    def trace(scores: Array) -> float:
        meats = dependence.meats(scores)
        return float(
            sum(
                m.sign * small_sample_factor(m, n, min(used, n - 1)) * m.matrix.trace()
                for m in meats
            )
        )

    for name, instrument, noise in _signals(estimate, exogenous):
        signal, own = 1 / np.sum(instrument**2), row_dots(instrument, noise)[:, None]
        every = sum(
            trace(batch * v[:, None]) for batch in gram.batches() for v in noise.T if v.any()
        )
        fitted = trace(estimate.scores(noise) @ symmetric_root(estimate.bread))
        found[name] = float(signal / max(every - fitted + signal * trace(own), 1e-300))
    return found
