"""Reasons why an estimate is not a clear interior minimum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kmdstats.errors import ConvergenceWarning
from kmdstats.fitting.diagnostics.rule import Evidence, Rule

#: The relative error of a numerical derivative from which it shows in a standard error's digits.
ROUGH_DERIVATIVE = 1e-3


def _no_convergence(evidence: Evidence) -> Iterator[str]:
    convergence = evidence.solution.estimate.convergence
    if convergence.converged:
        return
    advice = "Try other start values, bounds=, or a larger maxiter."
    if evidence.specification.link is not None:
        advice = (
            "The instruments may be too weak for a solution to exist, or a given smoothing= too "
            "small. Report weak_iv_conf_set()."
        )
    yield (
        f"No convergence after {convergence.iterations} iterations, so the values shown are "
        f"not estimates. {advice}"
    )


def _on_bound(evidence: Evidence) -> Iterator[str]:
    for name, bound in evidence.solution.estimate.convergence.on_bounds.items():
        yield (
            f"{name!r} is on its bound {bound:g}. It has no standard error, and the others treat "
            "it as known. Widen the bounds, or hold it with fixed=."
        )


def _rival_minimum(evidence: Evidence) -> Iterator[str]:
    parameters = evidence.specification.parameters
    estimate = evidence.solution.estimate
    if evidence.specification.link is None:
        searched = [name for name in parameters.start if name not in parameters.fixed]
        advice = "See plot_objective, and give bounds= to say which region you mean."
    else:
        searched = list(evidence.solution.strength)
        advice = "See plot_objective, and report weak_iv_conf_set()."
    variances = dict(zip(evidence.record.names, evidence.record.covariance.diagonal()))
    variances |= dict.fromkeys(estimate.convergence.on_bounds, 0.0)
    estimates = np.array([estimate.params[name] for name in searched])
    for theta, is_lower in estimate.convergence.rivals:
        if ((theta - estimates) ** 2 <= [variances[name] for name in searched]).all():
            continue
        where = ", ".join(f"{name} = {number:.4g}" for name, number in zip(searched, theta))
        verdict = "the objective falls lower still" if is_lower else "it fits about as well"
        yield (
            f"Rival minimum near {where}: {verdict}, and the standard errors ignore that. {advice}"
        )


def _not_smooth(evidence: Evidence) -> Iterator[str]:
    error = evidence.solution.estimate.expansion.derivative_error
    if error > ROUGH_DERIVATIVE:
        yield (
            f"The residuals are not smooth in the parameters (derivatives are good to only "
            f"{error:.0e}), so the standard errors are unreliable. Smooth any step, and compute "
            "in double precision."
        )


NO_CONVERGENCE = Rule(
    "no convergence",
    ConvergenceWarning,
    "The search ran out of iterations or stalled, so the values shown are not estimates. For "
    "counts and quantiles, a solution may not exist.",
    "Try other start values, `bounds=` or a larger `maxiter`; or report `weak_iv_conf_set()`.",
    _no_convergence,
    is_alert=True,
)
ON_BOUND = Rule(
    "on bound",
    ConvergenceWarning,
    "A parameter stopped at its bound, and the other errors take it as known.",
    "Widen the bounds, or hold it with `fixed=`.",
    _on_bound,
    is_alert=True,
)
RIVAL_MINIMUM = Rule(
    "rival minimum",
    ConvergenceWarning,
    "A point over one standard error away fits about as well. Intervals would cover a nearer one.",
    "Look at `plot_objective`, and bound the region that makes sense.",
    _rival_minimum,
    is_alert=True,
)
NOT_SMOOTH = Rule(
    "not smooth",
    ConvergenceWarning,
    f"The residual function has steps or noise. Its derivatives are off by over "
    f"{ROUGH_DERIVATIVE:.1%}, which shows in the standard errors.",
    "Smooth the steps; for a quantile use `quantile=`.",
    _not_smooth,
    is_alert=True,
)
