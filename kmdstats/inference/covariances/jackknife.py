"""HC3 and CRV3: leave out each row or cluster with the instruments held fixed, without refits.

Let J be the Jacobian with the controls, and A the instruments scaled to A′J = I. Leaving out
cluster g moves the estimates by A_g′ρ*, where ρ* = (I − J_g A_g′)⁻¹ρ_g is its prediction error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array, spans
from kmdstats._utils.tolerances import FITTED_EXACTLY
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.projection import independent_span
from kmdstats.inference.covariances.sandwich import Influence, influence_of
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.transform import Transform

#: The most entries in the dense dummies of crossed effects, which is 1.6 GB of doubles.
MAX_CROSSED_ENTRIES = 200_000_000
#: The most numbers in one batch of work, which is 32 MB of doubles.
BATCH_ENTRIES = 4_000_000
#: Decomposing c dummies takes time like c³, so they count as having at least this times c rows.
DECOMPOSITION_COST = 50


def _solve_identity_minus(matrices: Array, vectors: Array) -> Array:
    """(I − ``matrices``)⁺ ``vectors``. A dummy that only one cluster has makes it singular."""
    if matrices.shape[-1] == 1:
        left = 1 - matrices[..., 0]
        return np.where(np.abs(left) > FITTED_EXACTLY, vectors / np.where(left == 0, 1, left), 0.0)
    left, values, right = np.linalg.svd(np.eye(matrices.shape[-1]) - matrices)
    inverse = np.where(values > FITTED_EXACTLY, 1 / np.maximum(values, FITTED_EXACTLY), 0.0)
    return np.einsum("gji,gj->gi", right, inverse * np.einsum("gij,gi->gj", left, vectors))


def _crossed_effects(transform: Transform, clusters: Array) -> Array:
    """An orthonormal basis of the absorbed effects beyond those nested in the clusters."""
    effects = transform.annihilator.effects
    every = [] if effects is None else effects.effects
    nested = [effect for effect in every if effect.is_nested_in(clusters)]
    crossed = [effect for effect in every if not effect.is_nested_in(clusters)]
    ones = np.ones((len(clusters), 1))
    blocks = [
        effect.spread(ones if effect.varying is None else effect.varying) for effect in crossed
    ]
    count = sum(block.shape[1] for block in blocks)
    if count * max(len(clusters), count * DECOMPOSITION_COST) > MAX_CROSSED_ENTRIES:
        raise UnsupportedError(
            f"cov_type='cluster-crv3' needs a column for each of the {count:,} absorbed levels "
            "that cross the clusters, which is too many. Use 'cluster' with wild_test()."
        )
    weights = None if transform.root_weights is None else transform.root_weights**2
    dummies = np.hstack([ones[:, :0], *(block.toarray() for block in blocks)])
    return independent_span(dummies, Transform.of(weights, nested, len(clusters)))


def _prediction_errors(
    estimate: Estimate, rows: Array, nuisance: Array, effect_leverage: Array, residuals: Array
) -> Array:
    """Return ρ* = (I − J_g A_g′)⁻¹ρ_g for clusters of one size, as (clusters, size, q).

    ``rows`` is (clusters, size) and ``residuals`` (n, q). ``nuisance`` is an orthonormal basis of
    what each equation also estimates, and ``effect_leverage`` each row's leverage in the absorbed
    effects.
    """
    expansion = estimate.expansion
    (count, size) = rows.shape
    q = residuals.shape[1]
    shared = np.einsum("ef,gic->geifc", np.eye(q), nuisance[rows]).reshape(count, q * size, -1)
    jacobian, instruments = (
        np.concatenate(
            [(columns[rows][:, None] @ mixing).reshape(count, q * size, -1), shared], axis=2
        )
        for columns, mixing in [
            (expansion.basis, expansion.loadings),
            (estimate.instruments, estimate.mixing @ estimate.bread.T),
        ]
    )
    errors = residuals[rows].transpose(0, 2, 1).reshape(count, -1)
    transposed = instruments.transpose(0, 2, 1)
    if q * size <= jacobian.shape[2] or size == 1:
        leverage = np.tile(effect_leverage[rows], q)[:, :, None] * np.eye(q * size)
        errors = _solve_identity_minus(jacobian @ transposed + leverage, errors)
    else:
        # By Woodbury's identity, ρ* = ρ + J(I − A′J)⁻¹A′ρ, which is the smaller system here.
        steps = _solve_identity_minus(
            transposed @ jacobian, np.einsum("gki,gi->gk", transposed, errors)
        )
        errors = errors + np.einsum("gik,gk->gi", jacobian, steps)
    return errors.reshape(count, q, size).transpose(0, 2, 1)


def _left_out_errors(estimate: Estimate, dependence: Dependence) -> tuple[Array, Array]:
    """The (n, q) prediction errors for the parameters' scores, and those for the controls'."""
    transform = estimate.problem.transform
    n = estimate.n
    controls = transform.annihilator.basis
    effects = transform.annihilator.effects
    if (partition := dependence.one_way) is None:
        raise UnsupportedError(
            "cov_type='cluster-crv3' takes one-way clusters. For two-way ones use 'cluster'."
        )
    groups = partition.by_size()
    if partition.is_independent:
        crossed = controls[:, :0]
        effect_leverage = np.zeros(n) if effects is None else effects.leverage
    else:
        crossed = _crossed_effects(transform, partition.codes)
        effect_leverage = np.zeros(n)

    def left_out(residuals: Array, nuisance: Array) -> Array:
        # A′J = I needs a Jacobian that is free of every nuisance column.
        basis = Annihilator(nuisance)(estimate.expansion.basis)
        partialled = replace(estimate, expansion=replace(estimate.expansion, basis=basis))
        predicted = np.empty_like(residuals)
        q = residuals.shape[1]
        estimated = np.hstack([nuisance, crossed])
        width = q * (len(estimate.bread) + q * estimated.shape[1])
        for rows in groups:
            for batch in spans(len(rows), BATCH_ENTRIES // (width * rows.shape[1])):
                predicted[rows[batch]] = _prediction_errors(
                    partialled, rows[batch], estimated, effect_leverage, residuals
                )
        return predicted

    errors = whole = left_out(estimate.score_residuals, estimate.nuisance)
    if estimate.nuisance.shape != controls.shape:  # no propensity curves for the controls
        whole = left_out(estimate.expansion.residuals, controls)
    return errors, whole


def _influence_from(
    estimate: Estimate, errors: Array, whole: Array, root: float = 1.0
) -> Influence:
    for_controls = replace(estimate, expansion=replace(estimate.expansion, residuals=root * whole))
    return influence_of(for_controls, root * estimate.scores(errors))


def jackknife_influence(estimate: Estimate, dependence: Dependence) -> Influence:
    """HC3 as in statsmodels, or for G clusters CRV3 with its factor (G − 1) / G."""
    errors, whole = _left_out_errors(estimate, dependence)
    factor = 1 - 1 / dependence.clusters[0] if dependence.clusters else 1.0
    return _influence_from(estimate, errors, whole, np.sqrt(factor))


def leverage_influence(estimate: Estimate, dependence: Dependence) -> Influence:
    """HC2, whose ρ / √(1 − h) is the geometric mean of the residual and the prediction error."""
    plain = (estimate.score_residuals, estimate.expansion.residuals)
    pairs = zip(plain, _left_out_errors(estimate, dependence))
    return _influence_from(estimate, *(np.copysign(np.abs(r * e) ** 0.5, r) for r, e in pairs))
