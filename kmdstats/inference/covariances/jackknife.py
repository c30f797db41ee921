"""HC3 and CRV3: leave out each row or cluster with the instruments held fixed, without refits.

Let J be the Jacobian with the controls, and A the instruments scaled to A′J = I. Leaving out
cluster g moves the estimates by A_g′ρ*, where ρ* = (I − J_g A_g′)⁻¹ρ_g is its prediction error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array, spans
from kmdstats.errors import UnsupportedError
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.projection import independent_span
from kmdstats.inference.covariances.sandwich import Influence, influence_of
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.transform import Transform

MAX_CROSSED_ENTRIES = 200_000_000


def _solved(matrices: Array, vectors: Array) -> Array:
    """(I − ``matrices``)⁺ ``vectors``. A dummy that only one cluster has makes it singular."""
    if matrices.shape[-1] == 1:
        left = 1 - matrices[..., 0]
        return np.where(np.abs(left) > 1e-9, vectors / np.where(left == 0, 1, left), 0.0)
    left, values, right = np.linalg.svd(np.eye(matrices.shape[-1]) - matrices)
    inverse = np.where(values > 1e-9, 1 / np.maximum(values, 1e-9), 0.0)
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
    if (count := sum(block.shape[1] for block in blocks)) * max(
        len(clusters), count * 50
    ) > MAX_CROSSED_ENTRIES:
        raise UnsupportedError(
            f"cov_type='cluster-crv3' needs a column for each of the {count:,} absorbed levels "
            "that cross the clusters, which is too many. Use 'cluster' with wild_test()."
        )
    weights = None if transform.root_weights is None else transform.root_weights**2
    dummies = np.hstack([ones[:, :0], *(block.toarray() for block in blocks)])
    return independent_span(dummies, Transform.of(weights, nested, len(clusters)))


def _prediction_errors(
    estimate: Estimate, rows: Array, nuisance: Array, own: Array, residuals: Array
) -> Array:
    """ρ* for the (clusters, size) ``rows``. ``nuisance`` is an orthonormal basis of what each
    equation also estimates, and ``own`` a leverage that each row has beside it."""
    expansion, (count, size), q = estimate.expansion, rows.shape, residuals.shape[1]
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
    errors, transposed = (
        residuals[rows].transpose(0, 2, 1).reshape(count, -1),
        instruments.transpose(0, 2, 1),
    )
    if q * size <= jacobian.shape[2] or size == 1:
        leverage = np.tile(own[rows], q)[:, :, None] * np.eye(q * size)
        errors = _solved(jacobian @ transposed + leverage, errors)
    else:
        steps = _solved(transposed @ jacobian, np.einsum("gki,gi->gk", transposed, errors))
        errors = errors + np.einsum("gik,gk->gi", jacobian, steps)
    return errors.reshape(count, q, size).transpose(0, 2, 1)


def jackknife_influence(estimate: Estimate, dependence: Dependence) -> Influence:
    """HC3 as in statsmodels, or for G clusters CRV3 with its factor (G − 1) / G."""
    transform, n = estimate.problem.transform, estimate.n
    controls, effects = transform.annihilator.basis, transform.annihilator.effects
    if (partition := dependence.one_way) is None:
        raise UnsupportedError(
            "cov_type='cluster-crv3' takes one-way clusters. For two-way ones use 'cluster'."
        )
    groups = partition.by_size()
    if partition.is_independent:
        factor = 1.0
        crossed = controls[:, :0]
        own = np.zeros(n) if effects is None else effects.leverage
    else:
        factor = 1 - 1 / partition.count
        crossed = _crossed_effects(transform, partition.codes)
        own = np.zeros(n)

    def left_out(residuals: Array, nuisance: Array) -> Array:
        # A′J = I needs a Jacobian that is free of every nuisance column.
        basis = Annihilator(nuisance)(estimate.expansion.basis)
        partialled = replace(estimate, expansion=replace(estimate.expansion, basis=basis))
        found, q, every = (
            np.empty_like(residuals),
            residuals.shape[1],
            np.hstack([nuisance, crossed]),
        )
        width = q * (len(estimate.bread) + q * every.shape[1])
        for rows in groups:
            for batch in spans(len(rows), 4_000_000 // (width * rows.shape[1])):
                found[rows[batch]] = _prediction_errors(
                    partialled, rows[batch], every, own, residuals
                )
        return found

    errors = whole = left_out(estimate.score_residuals, estimate.nuisance)
    if estimate.nuisance.shape != controls.shape:  # the controls are estimated without a shield
        whole = left_out(estimate.expansion.residuals, controls)
    root = np.sqrt(factor)
    for_controls = replace(estimate, expansion=replace(estimate.expansion, residuals=root * whole))
    return influence_of(for_controls, root * estimate.scores(errors))
