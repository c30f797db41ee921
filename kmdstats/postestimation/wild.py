"""Run the wild bootstrap test of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, UnsupportedError, listing
from kmdstats.fitting.fit import Fit
from kmdstats.formula.restrictions import linear_restrictions, parameter_position
from kmdstats.inference import wild
from kmdstats.inference.covariances.sandwich import parameter_counts, small_sample_factor
from kmdstats.options import DrawOptions
from kmdstats.report.outcomes import HypothesisTest


def _wild_draws(fit: Fit, weights: Array, draws: DrawOptions) -> wild.WildDraws:
    """For the combination of all parameters with these ``weights``."""
    task = fit.require_task("wild_test")
    record = fit.record
    clusters = task.dependence.one_way
    if clusters is None or task.options.covariance.allows_wrong_model:
        raise UnsupportedError(
            f"The wild bootstrap needs independent rows or one-way clusters in a correct model, "
            f"not {record.cov_description}. Refit with such a cov_type, or use t_test."
        )
    if held := [name for name in record.held if weights[record.names.index(name)]]:
        raise OptionError(f"{listing(held)} is fixed or on a bound, so it cannot be tested.")
    if not record.converged:
        raise UnsupportedError("The fit did not converge, so it cannot be tested. Refit it first.")
    estimate = fit.current_estimate("wild_test")
    estimated = [*estimate.problem.model.names, *fit.specification.control_names]
    combination = weights[[record.names.index(name) for name in estimated]]
    used = parameter_counts(estimate.expansion, task.n_unnested)
    count = None if clusters.is_independent else clusters.count
    factor = small_sample_factor(count, record.sample.nobs, int(used.max()))
    return wild.wild_draws(estimate, clusters, combination, factor, draws.rng, draws.count)


def wild_conf_int(fit: Fit, param: Any, alpha: float, draws: DrawOptions) -> tuple[float, float]:
    """The least and the greatest value that `wild_test` accepts, with one set of draws."""
    draws.require_level(alpha)
    names = fit.record.names
    position = parameter_position(str(param), names)
    found = _wild_draws(fit, np.eye(len(names))[position], draws)
    estimate = float(fit.record.params[position])
    return estimate - found.last_accepted(1, alpha), estimate - found.last_accepted(-1, alpha)


def wild_test(fit: Fit, restriction: Any, draws: DrawOptions) -> HypothesisTest:
    """Test one restriction c′θ = r by the wild bootstrap, with one multiplier for each cluster."""
    record = fit.record
    matrix, null = linear_restrictions(restriction, record.names)
    if len(matrix) != 1 or not matrix.any():
        raise OptionError("wild_test takes one restriction, such as 'x = 0'. Test each in turn.")
    test = _wild_draws(fit, matrix[0], draws).test(float(matrix[0] @ record.params - null[0]))
    terms = (
        f"{weight:g} {name}".removeprefix("1 ")
        for weight, name in zip(matrix[0], record.names)
        if weight
    )
    heading = (
        "Wild bootstrap test",
        f"{' + '.join(terms)} = {null[0]:g}".replace("+ -1 ", "- ").replace("+ -", "- "),
    )
    return HypothesisTest._of(
        heading, "wild cluster bootstrap" if record.sample.clusters else "wild bootstrap", test
    )
