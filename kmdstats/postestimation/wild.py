"""Run the wild bootstrap test of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from kmdstats.errors import OptionError, UnsupportedError, listing
from kmdstats.estimation.dependence.base import Clustered, Independent, Meat
from kmdstats.fitting.estimators import solution_of
from kmdstats.fitting.fit import Fit
from kmdstats.formula.restrictions import linear_restrictions
from kmdstats.inference import wild
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.inference.covariances.sandwich import parameter_counts, small_sample_factor
from kmdstats.options import DrawOptions
from kmdstats.report.outcomes import HypothesisTest


def wild_test(fit: Fit, restriction: Any, draws: DrawOptions) -> HypothesisTest:
    task, record = fit.require_task("wild_test"), fit.record
    dependence, n = task.dependence, record.sample.nobs
    if (
        not isinstance(dependence, Independent | Clustered)
        or COVARIANCES[record.cov_type].fixed_kernel
    ):
        raise UnsupportedError(
            f"wild_test needs independent rows or one-way clusters in a correct model, not "
            f"{record.cov_description}. Refit with such a cov_type, or use t_test."
        )
    matrix, null = linear_restrictions(restriction, record.names)
    if len(matrix) != 1 or not matrix.any():
        raise OptionError("wild_test takes one restriction, such as 'x = 0'. Test each in turn.")
    if held := [name for name in record.held if matrix[0, record.names.index(name)]]:
        raise OptionError(f"{listing(held)} is fixed or on a bound, so it cannot be tested.")
    if not record.converged:
        raise UnsupportedError("The fit did not converge, so it cannot be tested. Refit it first.")
    estimate = solution_of(task, fit.estimator).estimate
    if not np.allclose(
        list(estimate.params.values()), [fit.params[name] for name in estimate.params], 1e-5
    ):
        raise UnsupportedError(
            "An earlier release computed this estimate in another way. Refit it."
        )
    estimated = [*estimate.problem.model.names, *fit.specification.control_names]
    combination = matrix[0, [record.names.index(name) for name in estimated]]
    used = parameter_counts(estimate.expansion, task.n_unnested)
    factor = small_sample_factor(Meat(np.empty(0), *dependence.clusters), n, int(used.max()))
    clusters = dependence if isinstance(dependence, Clustered) else Clustered(n, np.arange(n))
    gap = float(matrix[0] @ record.params - null[0])
    found = wild.wild_test(estimate, clusters, combination, gap, factor, draws.rng, draws.count)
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
        heading, "wild cluster bootstrap" if task.groups else "wild bootstrap", found
    )
