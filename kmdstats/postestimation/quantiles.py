"""A model at several quantiles, and the joint covariance of their estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array, nonzero_or_one, side_by_side
from kmdstats.errors import OptionError, UnsupportedError
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.memory import MemorySource
from kmdstats.formula.link import Link
from kmdstats.report.quantiles import QuantileProcess


def quantile_sources(source: MemorySource, quantiles: Any) -> dict[float, MemorySource]:
    """A source for each level, in rising order, which all share one Gram matrix."""
    model_link = source.specification.link or Link()
    dataset = source.dataset
    if model_link.family:
        raise UnsupportedError(
            f"fit_quantiles needs a model without {model_link.option}. Leave that out."
        )
    links = [Link.checked(None, level, model_link.smoothing) for level in np.ravel(quantiles)]
    by_level = {link.quantile: link for link in links if link and link.quantile}
    if len(by_level) < 2:
        raise OptionError("fit_quantiles takes two or more levels, such as [0.25, 0.5, 0.75].")
    # Build these cached parts now, so that the copies for the levels share them.
    for shared in ("transform", "backend"):
        getattr(dataset, shared)
    return {
        level: replace(source, dataset=dataset.with_link(by_level[level]))
        for level in sorted(by_level)
    }


def _influence(fit: Fit) -> Array:
    """The (n, k) influence of each row on all of ``params``, with zeros for the fixed ones."""
    task = fit.require_task("fit_quantiles")
    estimate = fit.estimate("fit_quantiles")
    influence = task.influence(estimate)
    by_parameter = np.zeros((estimate.n, len(fit.record.names)))
    names = [*estimate.problem.model.names, *fit.specification.control_names]
    by_parameter[:, [fit.record.names.index(name) for name in names]] = (
        influence.scores @ influence.to_estimates.T
    )
    return by_parameter


def quantile_process(results: dict[float, Any]) -> QuantileProcess:
    """Collect the fits, with each parameter's (m, m) covariance across the m quantiles.

    It is SRS, where R is the correlation matrix of the parameter's influence functions and the
    diagonal matrix S holds the standard errors that the fits report.
    """
    fits: list[Fit] = [result._fit for result in results.values()]
    dependence = fits[0].require_task("fit_quantiles").dependence
    influences = [*map(_influence, fits)]
    record = fits[0].record
    covariances = {}
    for j, name in enumerate(record.names):
        if name not in record.held:
            joint = side_by_side([influence_matrix[:, j] for influence_matrix in influences])
            meat = dependence.covariance(joint)
            errors = [result.bse[name] for result in results.values()]
            scale = errors / nonzero_or_one(np.sqrt(np.abs(meat.diagonal())))
            covariances[name] = meat * scale * scale[:, None]
    specification = fits[0].specification
    slopes = [
        n
        for n in specification.model_names
        if n in covariances and n not in specification.intercepts
    ]
    return QuantileProcess(
        results, covariances, list(record.strength) or slopes or list(covariances)
    )
