"""The annihilator of each equation's exogenous regressors."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.partialling.annihilator import Annihilator


def exogenous_coordinates(estimate: KernelEstimate, exogenous: Array) -> list[Array]:
    """For each equation, orthonormal coordinates in the basis of its exogenous Jacobian columns.

    A parameter that equations share is left out: Kᵖ does not annihilate its column
    in one equation alone.
    """
    slopes = estimate.expansion.slopes
    enters = slopes.any(axis=1)
    is_removed = enters & exogenous & (enters.sum(axis=0) == 1)
    return [np.linalg.qr(block[:, columns])[0] for block, columns in zip(slopes, is_removed)]


def exogenous_annihilators(estimate: KernelEstimate, exogenous: Array) -> list[Annihilator]:
    """For each equation, M of the controls, absorbed effects and exogenous regressors."""
    controls = estimate.problem.transform.annihilator
    basis = estimate.expansion.basis
    coordinates = exogenous_coordinates(estimate, exogenous)
    return [controls.including((block.T @ basis.T).T) for block in coordinates]
