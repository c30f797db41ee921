"""Several estimators on the same rows, and tests of the differences between them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kmdstats._utils.arrays import Array
from kmdstats._utils.progress import track
from kmdstats._utils.validation import choice
from kmdstats.errors import DataError, IdentificationError, OptionError, UnsupportedError, quietly
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.estimators import ESTIMATORS, Estimator
from kmdstats.fitting.estimators.two_stage import projection
from kmdstats.fitting.fit import Fit, fit_task
from kmdstats.fitting.task import Task
from kmdstats.inference.covariances.sandwich import Influence
from kmdstats.inference.hausman import distinct_directions
from kmdstats.inference.identification.strength import WEAK
from kmdstats.inference.specification.overidentification import hansen_j
from kmdstats.postestimation.wald import wald_statistic
from kmdstats.report.comparison import Comparison

#: Singular values here are sines of angles to the instruments' span; a smaller one lies in it.
SPANNED = 1e-6
#: Hansen's J inverts the covariance of all moments, which takes minutes for more dummies than this.
MOST_INSTRUMENTS = 1_500

NO_TEST = (np.nan, np.nan, np.nan)


def _estimate(fit: Fit) -> Estimate:
    return fit.estimate("compare")


def _hausman(
    first: Fit | None, second: Fit | None, names: list[str], most: int | None = None
) -> tuple[float, ...]:
    """The statistic, p-value and degrees of freedom of Hausman's (1978) test on ``names``.

    The statistic is d′V⁻d for the difference d of the estimates, in at ``most`` that many
    directions. V comes from the difference of their (n, k) influence functions, so neither need
    be efficient. It uses the ``second`` fit's covariance type.
    """
    if first is None or second is None or not (first.record.converged and second.record.converged):
        return NO_TEST
    task = second.require_task("compare")
    names = [name for name in names if name not in first.record.held | second.record.held]
    if not names or _estimate(first).expansion.is_exact_fit:
        return NO_TEST

    def influence(fit: Fit) -> Array:
        free = _estimate(fit).problem.model.names
        return task.influence(_estimate(fit)).of_parameters([free.index(name) for name in names])

    one = influence(first)
    other = influence(second)
    directions = distinct_directions(_estimate(first), _estimate(second), names)[:, :most]
    if not (rank := directions.shape[1]):
        return NO_TEST
    gaps = np.array([first.params[name] - second.params[name] for name in names]) @ directions
    joint = Influence((one - other) @ directions, np.eye(rank), rank, np.empty(0))
    statistic, df = wald_statistic(gaps, task.covariance(_estimate(first), joint).matrix)
    return statistic, stats.f.sf(statistic / df, df, second.record.sample.df_inference), df


def _endogenous_rank(task: Task, names: list[str]) -> int | None:
    """In an index model, how many combinations of regressors the linear instruments leave open.

    Its estimators linearise at different points, so their row weights never quite agree.
    """
    dataset = task.dataset
    if dataset.specification.link is None:
        return None
    model = dataset.index.model
    regressors = independent_span(model.regressors[:, np.isin(model.names, names)], model.base)
    with suppress(DataError):  # too many dummies
        unexplained = regressors - projection(dataset).apply(regressors)
        return int(np.linalg.matrix_rank(unexplained, tol=SPANNED))
    return None


def _has_too_many_instruments(fit: Fit) -> bool:
    terms = fit.require_task("compare").dataset.linear_terms
    return sum(cells.width for cells in terms.labels) > MOST_INSTRUMENTS


def _hansen(fit: Fit | None) -> tuple[float, ...]:
    """The statistic, p-value and degrees of freedom of Hansen's (1982) J test."""
    if fit is None or not fit.record.converged or _has_too_many_instruments(fit):
        return NO_TEST
    estimate = _estimate(fit)
    assert isinstance(estimate, KernelEstimate)
    statistic, df = hansen_j(estimate, fit.require_task("compare").dependence)
    return statistic, stats.chi2.sf(statistic, df), df


def _equals_linear(fit: Fit | None) -> tuple[float, ...]:
    """The efficient estimator's own test of its last candidate, whether or not it was taken."""
    steps = fit and fit.estimator.solution(fit.require_task("compare")).steps
    if not steps or not steps.gain.df or steps.leaking:
        return NO_TEST
    return steps.gain.statistic, steps.gain.pvalue, steps.gain.df


def _about_efficient(fit: Fit | None) -> list[str]:
    """What a reader needs to know to set the efficient column beside that of 2SLS."""
    steps = fit and fit.estimator.solution(fit.require_task("compare")).steps
    if not fit or not steps:
        return []
    notes = []
    if steps.gain.df and not steps.are_taken:
        notes.append(
            "The efficient column is linear IV: it declined the curve or weights that its Hausman "
            "p-value is about."
        )
    specification = fit.specification
    count = sum(specification.instrument_widths)
    has_labels = count > 2 * len(specification.conditioning)
    if fit.record.strength and (
        has_labels or len(specification.conditioning) > len(fit.record.strength)
    ):
        notes.append(
            "The efficient estimator's F is that of one combined instrument, so is larger."
        )
    return notes


def _which_test(fit: Fit) -> tuple[str, bool]:
    """Fits share a specification test unless they chose other lags, or use another kernel."""
    task = fit.require_task("compare")
    return fit.record.cov_description, fit.estimator.uses_kernel or task.with_quick_kernel is task


def _weakest(fit: Fit) -> float:
    return min(fit.record.strength.values(), default=np.inf)


def _estimators(names: Any) -> list[Estimator]:
    if names is None:
        return [estimator for estimator in ESTIMATORS.values() if estimator.is_compared]
    listed = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not listed:
        raise OptionError("estimators must name at least one, as in ['2sls', 'efficient'].")
    known = dict.fromkeys(choice(name, "estimators", list(ESTIMATORS)) for name in listed)
    return [ESTIMATORS[name] for name in known]


def compare(fit: Fit, names: Any, as_result: Callable[[Fit], Any]) -> Comparison:
    """``as_result`` wraps a fit for the user."""
    task = fit.require_task("compare")
    fits: dict[str, Fit] = {}
    notes = []
    with_diagonal = replace(task, options=replace(task.options, statistic="V"), saved=None)
    with quietly(), task.dataset.sharing_threads():
        estimators = _estimators(names)
        for estimator in track(estimators, len(estimators)):
            can_share = task.options.statistic == "V" or estimator.allows_off_diagonal
            try:
                fits[estimator.name] = fit_task(task if can_share else with_diagonal, estimator)
            except (DataError, IdentificationError, UnsupportedError) as refusal:
                label = estimator.headings(fit.specification, task.options)[0]
                notes.append(f"{label} is left out. {refusal}")
        if not fits:
            raise UnsupportedError(" ".join(notes))
        order = dict.fromkeys(["2sls", "efficient", *fits])
        instrumented = [fits[n] for n in order if n in fits and fits[n].estimator.uses_instruments]
        # OLS is tested against the first of these that is not weak, or else the strongest.
        best = max(instrumented, key=lambda candidate: min(_weakest(candidate), WEAK), default=None)
        endogenous = [] if best is None else list(best.record.strength)
        if best is not None and _weakest(best) < WEAK:
            notes.append("With instruments this weak, the tests reject too often.")
        results = {name: as_result(candidate) for name, candidate in fits.items()}
        known = {_which_test(fit): fit.default_test}
        for name, each in fits.items():
            if each.estimator.uses_instruments:
                each.default_test = known.get(_which_test(each))
                results[name]._test_if_possible()
                known[_which_test(each)] = each.default_test
        tested = fits.get("kmd", best)
        test = tested and tested.default_test
        if "2sls" in fits and _has_too_many_instruments(fit):
            notes.append(f"Hansen's J is left out with over {MOST_INSTRUMENTS:,} dummies.")
        notes += _about_efficient(fits.get("efficient"))
        tests = {
            "endogeneity": _hausman(
                fits.get("ols"), best, endogenous, _endogenous_rank(task, endogenous)
            ),
            "curvature": _hausman(fits.get("2sls"), fits.get("kmd"), endogenous),
            "hansen": _hansen(fits.get("2sls")),
            "specification": (*(getattr(test, a, np.nan) for a in ("statistic", "pvalue")), np.nan),
            "efficient": _equals_linear(fits.get("efficient")),
        }
    frame = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "pvalue", "df"])
    controls = set(fit.specification.control_names)
    return Comparison(
        results, frame, best.estimator.name if best else "", endogenous, controls, notes
    )
