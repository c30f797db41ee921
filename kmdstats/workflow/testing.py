"""Choose and run a fit's specification test."""

from __future__ import annotations

from typing import Any

import numpy as np

from kmdstats.errors import InferenceWarning, UnsupportedError, warn
from kmdstats.inference.adaptive import adaptive_test
from kmdstats.inference.bootstrap import bootstrap_test, nothing_to_test
from kmdstats.inference.corrected import corrected_test
from kmdstats.inference.resampling import Outcome, Resampler
from kmdstats.inference.spectral import spectral_test
from kmdstats.report.outcomes import HypothesisTest
from kmdstats.report.record import Record
from kmdstats.workflow.caveats import CROWDED
from kmdstats.workflow.fit import Fit
from kmdstats.workflow.options import DrawOptions

METHODS = ("auto", "bootstrap", "spectral", "corrected", "adaptive")
BOOTSTRAP_ROWS = 50_000
SPECIFICATION = (
    "Specification test",
    "the residuals have mean zero given the conditioning variables",
)


def choose_method(method: str, n: int, multiplier: str, statistic: str) -> str:
    """Resolve ``"auto"``, and refuse options that the method would ignore."""
    if method == "auto" and multiplier != "mammen":
        return "bootstrap"
    if method == "auto":
        return (
            "spectral" if n > BOOTSTRAP_ROWS else "bootstrap" if statistic == "U" else "corrected"
        )
    own_signs = method in ("corrected", "adaptive")
    if own_signs and statistic == "U":
        raise UnsupportedError(
            f"The {method} test removes the diagonal in its own way. statistic='U' goes with "
            "method 'bootstrap' or 'spectral'."
        )
    if (
        method != "bootstrap"
        and multiplier != "mammen"
        and not (own_signs and multiplier == "rademacher")
    ):
        raise UnsupportedError(
            f"multiplier={multiplier!r} goes with method 'bootstrap', not {method!r}."
        )
    return method


def no_test(method: str, reason: str) -> HypothesisTest:
    """The answer when the model restricts nothing."""
    note = f"Nothing to test: {reason}."
    return HypothesisTest(*SPECIFICATION, method, np.nan, np.nan, {}, np.empty(0), note=note)


def as_test(heading: tuple[str, str], method: str, outcome: Outcome, **more: Any) -> HypothesisTest:
    numbers = (
        outcome.statistic,
        outcome.pvalue,
        outcome.critical_values,
        outcome.null_distribution,
    )
    title, null = heading
    return HypothesisTest(title, null, method, *numbers, components=outcome.components, **more)


def require_testable(fit: Fit, record: Record) -> None:
    fit.dependence.require_testable()
    if not record.converged:
        raise UnsupportedError("The fit did not converge, so it cannot be tested. Refit it first.")


def specification_test(
    fit: Fit, record: Record, method: str, draws: DrawOptions, statistic: str
) -> HypothesisTest:
    require_testable(fit, record)
    estimate, dataset, off_diagonal = fit.estimate, fit.dataset, statistic == "U"
    if reason := nothing_to_test(estimate):
        return no_test(method, reason)
    resampler = Resampler(fit.dependence, draws.rng, draws.count)
    if method == "bootstrap":
        outcome = bootstrap_test(estimate, resampler, draws.multiplier, off_diagonal)
    elif method == "spectral":
        outcome = spectral_test(estimate, resampler, off_diagonal)
    elif method == "corrected":
        outcome = corrected_test(estimate, fit.exogenous, resampler)
    else:
        outcome = adaptive_test(
            estimate, fit.exogenous, dataset.space, dataset.kernel_map, resampler
        )
    regressors, note = int(estimate.expansion.slopes.any(axis=1).sum(axis=1).max()), ""
    if method in ("bootstrap", "spectral") and regressors > CROWDED * estimate.n:
        note = (
            f"With {regressors} parameters on {estimate.n} rows, the {method} test rejects true "
            "models too often. Use spec_test('corrected')."
        )
        warn(note, InferenceWarning)
    equation = None if outcome.equation is None else record.outcomes[outcome.equation]
    return as_test(SPECIFICATION, method, outcome, equation=equation, note=note)
