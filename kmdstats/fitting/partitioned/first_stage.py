"""The linear first stages on partitions, from one pass for the covariance of all reduced forms."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, column_norms, side_by_side
from kmdstats.errors import IdentificationError, UnsupportedError
from kmdstats.fitting.partitioned.linear import LinearPasses
from kmdstats.fitting.partitioned.partition import Partition
from kmdstats.inference.covariances.sandwich import small_sample_factor, with_controls
from kmdstats.inference.identification.first_stage import STATISTICS, FirstStageStatistics
from kmdstats.partialling.collinearity import Rounding, orthonormalise, redundant_columns
from kmdstats.record import Record
from kmdstats.report.first_stage import FirstStage


def _independent(columns: dict[str, Array]) -> dict[str, Array]:
    """The ``columns`` less those that earlier ones span."""
    matrix = side_by_side(list(columns.values()))
    exact = np.zeros(len(columns), dtype=bool)
    norms = column_norms(matrix)
    rounding = Rounding(norms, 0 * norms, exact, exact)
    redundant = redundant_columns(orthonormalise(matrix)[1], rounding)[0]
    return dict(compress(columns.items(), ~redundant))


def _score_covariance(linear: LinearPasses, basis: Array, residuals: Array) -> Array:
    """Of the ``basis`` times each column of ``residuals``, as (columns, width, columns, width)."""
    design = linear.design
    to_basis, to_residuals = (linear.compressed.to_rows @ array for array in (basis, residuals))

    def work(part: Partition) -> tuple[Any, ...]:
        columns = part.with_design(design)
        scores = with_controls(columns[:, :0], columns @ to_basis, columns @ to_residuals)
        return (part.dependence.covariance(scores),)

    shape = (residuals.shape[1], basis.shape[1])
    return linear.passes.sums(work, linear.groups)[0].reshape(*shape, *shape)


def first_stage(linear: LinearPasses, record: Record, small_sample: bool) -> FirstStage:
    """Its coefficients and F statistics. The learned curve and the plot need the rows in memory."""
    specification = linear.passes.specification
    compressed = linear.compressed
    design = specification.equations[0].design
    is_exogenous = compressed.exogenous[: len(design.names)]
    if any(eq.design.names != design.names for eq in specification.equations):
        raise UnsupportedError("On Dask, first_stage needs equations with the same regressors.")
    if is_exogenous.all():
        raise UnsupportedError("first_stage needs an endogenous regressor. This model has none.")
    regressors = list(zip(design.names, compressed.terms.regressors[0].T))
    endogenous = dict(compress(regressors, ~is_exogenous))
    given = dict(zip(specification.controls.names, compressed.controls.T))
    given |= dict(compress(regressors, is_exogenous))
    columns = _independent(given | dict(zip(linear.design.names, compressed.instruments.T)) | given)
    excluded = [name for name in columns if name not in given]
    if not excluded:
        raise IdentificationError("No instrument is excluded from the model. Add one.")

    outcomes = endogenous | dict(zip(specification.labels, compressed.terms.outcomes))
    targets = side_by_side(list(outcomes.values()))
    # The last columns of this basis are the excluded instruments, net of all that is given.
    basis, triangle = orthonormalise(side_by_side(list(columns.values())))
    coordinates = basis.T @ targets
    covariance = _score_covariance(linear, basis, targets - basis @ coordinates)
    sample = record.sample
    factor = small_sample_factor(min(sample.clusters, default=None), sample.nobs, len(columns))
    own_factor = factor if small_sample else 1.0

    m, count = len(endogenous), len(excluded)
    net = targets[:, :m] - basis[:, :-count] @ coordinates[:-count, :m]
    block = covariance[:m, -count:, :m, -count:]

    def variance(combination: Array) -> Array:
        return own_factor * np.einsum("a,aicj,c->ij", combination, block, combination)

    own = FirstStageStatistics(coordinates[-count:, :m], net, variance)
    rank_statistic = own.rank_statistic() * own_factor / factor  # as in memory, always corrected
    values = np.column_stack([own.partial_r2(), own.f_statistics()])
    diagnostics = pd.DataFrame(values, list(endogenous), STATISTICS)
    full_names = [specification.full_name(specification.equations[0], name) for name in endogenous]
    diagnostics["strength"] = [record.strength.get(name, np.nan) for name in full_names]
    diagnostics[["curved_r2", "curvature_pvalue"]] = np.nan

    inverse = np.linalg.inv(triangle)
    variances = own_factor * np.einsum("ki,aiaj,kj->ka", inverse, covariance, inverse)
    controls = specification.controls.names
    order = [*(name for name in columns if name not in controls), *controls]
    params, errors = (
        pd.DataFrame(table, list(columns), list(outcomes)).loc[order]
        for table in (inverse @ coordinates, np.sqrt(variances))
    )
    return FirstStage(params, errors, diagnostics, rank_statistic, excluded, [], record)
