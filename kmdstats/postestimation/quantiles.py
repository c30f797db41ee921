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
    own, dataset = source.specification.link or Link(), source.dataset
    if own.family:
        raise UnsupportedError(f"fit_quantiles needs a model without {own.option}. Leave that out.")
    links = [Link.checked(None, level, own.smoothing) for level in np.ravel(quantiles)]
    by_level = {link.quantile: link for link in links if link and link.quantile}
    if len(by_level) < 2:
        raise OptionError("fit_quantiles takes two or more levels, such as [0.25, 0.5, 0.75].")
    for shared in ("transform", "backend"):
        getattr(dataset, shared)
    return {
        level: replace(source, dataset=dataset.with_link(by_level[level]))
        for level in sorted(by_level)
    }


def _influence(fit: Fit) -> Array:
    """(n, k) for all of ``params``, with zeros for those that are fixed."""
    task = fit.require_task("fit_quantiles")
    estimate = fit.estimate("fit_quantiles")
    influence, found = task.influence(estimate), np.zeros((estimate.n, len(fit.record.names)))
    names = [*estimate.problem.model.names, *fit.specification.control_names]
    found[:, [fit.record.names.index(name) for name in names]] = (
        influence.scores @ influence.to_estimates.T
    )
    return found


def quantile_process(results: dict[float, Any]) -> QuantileProcess:
    """The influences give the correlations between quantiles, and each fit its own errors."""
    fits: list[Fit] = [result._fit for result in results.values()]
    dependence, influences = (
        fits[0].require_task("fit_quantiles").dependence,
        [*map(_influence, fits)],
    )
    record, covariances = fits[0].record, {}
    for j, name in enumerate(record.names):
        if name not in record.held:
            joint = side_by_side([each[:, j] for each in influences])
            meat = dependence.covariance(joint)
            errors = [result.bse[name] for result in results.values()]
            scale = errors / nonzero_or_one(np.sqrt(np.abs(meat.diagonal())))
            covariances[name] = meat * scale * scale[:, None]
    specification = fits[0].specification
    own = [
        n
        for n in specification.model_names
        if n in covariances and n not in specification.intercepts
    ]
    return QuantileProcess(results, covariances, list(record.strength) or own or list(covariances))
