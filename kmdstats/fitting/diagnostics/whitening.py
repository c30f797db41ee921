"""Correlated instruments, of which the kernel's distance mostly sees what they have in common."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import evenly_spaced
from kmdstats.errors import InferenceWarning, KMDError
from kmdstats.estimation.efficient.learned_estimate import influences
from kmdstats.fitting.diagnostics.rule import Evidence, Rule
from kmdstats.fitting.task import Task

#: The instruments' correlation matrix must have an eigenvalue this small, as two with a
#: correlation of 0.8 do. Otherwise whitening changes the kernel too little to be worth a refit.
LEAST_EIGENVALUE = 0.2
CORRELATION_ROWS = 5_000
#: The move must be this many standard errors of the estimate, and this many of its own.
MATERIAL = 1.0
SIGNIFICANT = 2.58


def _are_correlated(task: Task) -> bool:
    space = task.dataset.space
    is_numeric = ~space.categorical & ~space.summary.constant
    if is_numeric.sum() < 2:
        return False
    rows = space.order[evenly_spaced(len(space.order), CORRELATION_ROWS)]
    values = space.values[rows][:, is_numeric]
    values = values[:, np.ptp(values, axis=0) > 0]
    return values.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(values.T))[0] < LEAST_EIGENVALUE


def whitened_moves(task: Task) -> Iterator[tuple[str, float, float]]:
    """Each endogenous parameter, its estimate after whitening, and the move's standard error."""
    dataset = task.dataset
    options = replace(dataset.options, standardize="whiten")
    whitened = dataset.with_kernel(options, dataset.space.fit(options.kernel, "whiten"))
    with suppress(KMDError):
        other = replace(task, dataset=whitened).minimum
        names = other.problem.model.names
        if other.convergence.converged and names == task.minimum.problem.model.names:
            gaps = influences(other) - influences(task.minimum)
            errors = dict(zip(names, np.abs(task.dependence.covariance(gaps).diagonal()) ** 0.5))
            for name in task.endogenous:
                yield name, other.params[name], errors[name]


def _correlated_instruments(evidence: Evidence) -> Iterator[str]:
    task = evidence.task
    # A task with a saved minimum was fitted in chunks, and a second fit would need all its rows.
    if task is None or task.saved or not (evidence.estimator.uses_kernel and evidence.has_errors):
        return
    if task.dataset.options.standardize is not True or not task.endogenous:
        return
    if not _are_correlated(task):
        return
    record = evidence.record
    for name, whitened, noise in whitened_moves(task):
        j = record.names.index(name)
        error = np.sqrt(record.covariance[j, j])
        if abs(whitened - record.params[j]) > max(MATERIAL * error, SIGNIFICANT * noise):
            yield (
                f"Correlated instruments: with standardize='whiten', {name!r} would be "
                f"{whitened:.4g} and not {record.params[j]:.4g}. The kernel mostly sees what the "
                "instruments have in common, and in a correct model that would not matter. Report "
                "both, with sensitivity()."
            )
            return


CORRELATED_INSTRUMENTS = Rule(
    "correlated instruments",
    InferenceWarning,
    f"Whitening the instruments would move the default estimate by over {MATERIAL:g} standard "
    "error, and by more than chance at the 1% level.",
    'Report the fit with `standardize="whiten"` too, or `sensitivity()`.',
    _correlated_instruments,
)
