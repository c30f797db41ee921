"""Choose and run a fit's specification test."""

from __future__ import annotations

from kmdstats.errors import UnsupportedError
from kmdstats.fitting.diagnostics.methods import CROWDED_TEST
from kmdstats.fitting.diagnostics.precision import CROWDED
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.task import Task
from kmdstats.inference.resampling import Resampler
from kmdstats.inference.specification.adaptive import adaptive_test
from kmdstats.inference.specification.bootstrap import bootstrap_test, nothing_to_test
from kmdstats.inference.specification.corrected import corrected_test
from kmdstats.inference.specification.spectral import spectral_test
from kmdstats.options import DrawOptions
from kmdstats.report.outcomes import SPECIFICATION, HypothesisTest

METHODS = ("auto", "bootstrap", "spectral", "corrected", "adaptive")
#: Above this many rows, draws cost too much and the test's limit distribution is used.
BOOTSTRAP_ROWS = 50_000


def choose_method(method: str, fit: Fit, multiplier: str, statistic: str) -> str:
    """Resolve ``"auto"``, and refuse options that the method would ignore."""
    if method == "auto" and multiplier != "mammen":
        return "bootstrap"
    if method == "auto":
        can_draw = fit.task is None or fit.task.dependence.has_multipliers
        if fit.record.sample.nobs > BOOTSTRAP_ROWS or not can_draw:
            return "spectral"
        return "bootstrap" if statistic == "U" else "corrected"
    uses_random_signs = method in ("corrected", "adaptive")
    if uses_random_signs and statistic == "U":
        raise UnsupportedError(
            f"The {method} test removes the diagonal in its own way. statistic='U' goes with "
            "method 'bootstrap' or 'spectral'."
        )
    if (
        method != "bootstrap"
        and multiplier != "mammen"
        and not (uses_random_signs and multiplier == "rademacher")
    ):
        raise UnsupportedError(
            f"multiplier={multiplier!r} goes with method 'bootstrap', not {method!r}."
        )
    return method


def require_testable(task: Task) -> None:
    if not task.minimum.convergence.converged:
        raise UnsupportedError("The fit did not converge, so it cannot be tested. Refit it first.")


def specification_test(fit: Fit, method: str, draws: DrawOptions, statistic: str) -> HypothesisTest:
    """The test by a ``method`` from `choose_method`, at the minimum of Q."""
    if fit.split_task is not None and fit.default_test is None:
        raise UnsupportedError("On Dask, the test comes with the fit of the default estimator.")
    task = fit.require_task("A specification test that is not stored")
    with task.dataset.sharing_threads():
        return _test(fit, task, method, draws, statistic)


def _test(fit: Fit, task: Task, method: str, draws: DrawOptions, statistic: str) -> HypothesisTest:
    whole = task
    if not fit.estimator.uses_kernel and task.options.statistic == statistic == "V":
        task = task.with_quick_kernel
    require_testable(task)
    estimate = task.tested
    dataset = task.dataset
    off_diagonal = statistic == "U"
    if reason := nothing_to_test(estimate):
        return HypothesisTest._of(SPECIFICATION, method, reason)
    resampler = Resampler(task.dependence, draws.rng, draws.count)
    if method == "bootstrap":
        test = bootstrap_test(estimate, resampler, draws.multiplier, off_diagonal)
    elif method == "spectral":
        test = spectral_test(estimate, resampler, off_diagonal)
    elif method == "corrected":
        test = corrected_test(
            estimate, task.exogenous, resampler, dataset.options.approximation != "none"
        )
    else:
        test = adaptive_test(estimate, task.exogenous, dataset.space, dataset.kernel_map, resampler)
    regressors = int(estimate.expansion.slopes.any(axis=1).sum(axis=1).max())
    note = ""
    if task is not whole:
        note = f"The kernel is its leading factor, of rank {task.kernel.rank}."
    if method in ("bootstrap", "spectral") and regressors > CROWDED * estimate.n:
        crowded = (
            f"With {regressors} parameters on {estimate.n} rows, the {method} test rejects true "
            "models too often. Use spec_test('corrected')."
        )
        CROWDED_TEST.warn(crowded)
        note = f"{note} {crowded}".strip()
    equation = None if test.equation is None else fit.record.outcomes[test.equation]
    return HypothesisTest._of(SPECIFICATION, method, test, equation=equation, note=note)
