"""The objective as a measure of how wrong a model is, and along one parameter."""

from __future__ import annotations

from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, UnsupportedError, listing
from kmdstats.fitting.fit import Fit
from kmdstats.formula.restrictions import parameter_position
from kmdstats.inference.covariances.misspecified import objective_variance


def objective_interval(fit: Fit, critical: float) -> tuple[float, float]:
    """Q ± ``critical`` standard errors, cut off at zero.

    Var Q = 4 Var(ρᵢ′sᵢ) / n with s = Kρ / n, which holds only if the model is wrong (Li, Lu and
    Song).
    """
    task = fit.require_task("objective_conf_int")
    task.dataset.options.require_fixed_kernel("objective_conf_int")
    estimate = task.minimum
    if not estimate.convergence.converged:
        raise UnsupportedError(
            "The fit did not converge, so its objective is no minimum. Refit it."
        )
    if (variance := objective_variance(estimate, task.dependence)) < 0:
        raise UnsupportedError("Two-way clusters give Q a negative variance. Use one-way ones.")
    margin = critical * np.sqrt(variance)
    ends = (estimate.quadratic_form + np.array([-margin, margin])) / estimate.pairs
    return max(float(ends[0]), 0.0), max(float(ends[1]), 0.0)


def objective_curves(fit: Fit, param: str, values: Any) -> tuple[str, float, Array, Array]:
    """The parameter's name and estimate, a grid, and the profiled V and U objectives on it."""
    task = fit.require_task("plot_objective")
    record = fit.record
    problem = task.kernel_minimum.problem
    n = record.sample.nobs
    position = parameter_position(param, record.names)
    if (name := record.names[position]) not in problem.model.names:
        raise OptionError(
            f"{name!r} is fixed or a control, so the objective does not vary in it. "
            f"Choose from {listing(problem.model.names)}."
        )
    centre = record.params[position]
    error = np.sqrt(record.covariance[position, position])
    low, high = fit.specification.parameters.bounds.get(name, (-np.inf, np.inf))
    if values is None and not np.isfinite(high - low):
        half_width = 5 * error if error > 0 else max(abs(centre), 1.0)
        low = max(low, centre - half_width)
        high = min(high, centre + half_width)
    grid = np.linspace(low, high, 61) if values is None else np.sort(np.ravel(values).astype(float))
    objectives = task.dataset.solver.objectives_along(task.kernel_minimum, name, grid)
    return name, float(centre), grid, objectives / [n**2, n * (n - 1)]


def kernel_view(fit: Fit) -> tuple[float, float | None, int | None]:
    """Q at the estimates, the bandwidth and the rank, also for an estimator that used no kernel."""
    if (kernel := fit.record.kernel) is not None:
        return fit.record.objective, kernel.bandwidth, kernel.rank
    if fit.kernel_view is None:
        task = fit.require_task("The objective of this estimator")
        value = (
            task.dataset.solver.objective_at(task.kernel_minimum, fit.params)
            / fit.record.sample.nobs**2
        )
        fit.kernel_view = value, task.kernel.bandwidth, task.kernel.rank
    return fit.kernel_view
