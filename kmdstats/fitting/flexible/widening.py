"""Run the selection for a task, and fit the model with the terms that it adds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.errors import DataError, IdentificationError
from kmdstats.estimation.efficient.learned_estimate import influences
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.linear_terms import explained
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.estimators import Estimator
from kmdstats.fitting.flexible import terms
from kmdstats.fitting.flexible.refining import linear_indices
from kmdstats.fitting.flexible.selection import Selection
from kmdstats.fitting.flexible.subsample import Subsample, spread_rows
from kmdstats.fitting.flexible.targets import instruments_on, regressors_of
from kmdstats.fitting.flexible.variables import labels_of, most_promising, variables_of
from kmdstats.fitting.task import Task
from kmdstats.partialling.transform import Transform

#: A term that m rows miss biases the estimate by about 15 / m, so m = 50√n keeps that under a third
#: of a standard error, which is 1 / √n in the same units.
ROWS_A_ROOT = 50
FEWEST_ROWS = 10_000
#: Of more variables than this, only the most promising get curves and products.
MOST_VARIABLES = 20
MOST_TRIPLES = 300
#: An index model's residual is no linear function of a term, so it is refitted this many times.
ROUNDS = 3
#: The added terms nearly determine an instrument if they leave under this share of its variance.
NEARLY_DETERMINED = 0.1


@dataclass(frozen=True)
class Widening:
    """The ``task`` with the added controls, and what the selection has to tell.

    Attributes
    ----------
    instrument_share : the least share of an instrument's variance that the added terms leave
    absorbs : whether a term was refused because it would absorb an instrument or a regressor
    lacks_room : whether one was refused or cut down for want of rows, or made the fit fail
    """

    task: Task
    instrument_share: float = 1.0
    absorbs: bool = False
    lacks_room: bool = False

    @property
    def determines_instrument(self) -> bool:
        return self.absorbs or self.instrument_share < NEARLY_DETERMINED


def _with_terms(task: Task, estimator: Estimator, added: dict[str, str]) -> Task:
    if not added:
        return task
    wider = replace(task, dataset=task.dataset.with_controls(added), saved=None)
    is_linear = task.dataset.specification.link is None and task.dataset.model.is_linear()
    if not (is_linear or estimator.solution(wider).estimate.convergence.converged):
        raise IdentificationError("The search fails with these terms.")
    return wider


def _with_feasible_terms(
    task: Task, estimator: Estimator, added: dict[str, str]
) -> tuple[Task, bool]:
    """Without any term that breaks the fit, as by separating zeros; and whether all are in."""
    try:
        return _with_terms(task, estimator, added), True
    except (DataError, IdentificationError):
        pass
    wider = task
    feasible: dict[str, str] = {}
    for code, label in added.items():
        try:
            wider = _with_terms(task, estimator, feasible | {code: label})
        except (DataError, IdentificationError):
            continue
        feasible[code] = label
    return wider, False


def _standard_residuals(task: Task, estimate: Estimate) -> Array:
    """An index model's (n, 1) residuals over their standard deviations, without weights."""
    return task.dataset.transform.unweigh(estimate.expansion.residuals / estimate.problem.spread)


def _outcomes(task: Task, estimator: Estimator) -> Array:
    """(n, q): a linear model's outcomes, and a nonlinear one's residuals without the controls."""
    model = task.dataset.model
    if model.is_linear():
        return model.residuals(np.zeros(len(model.names)))
    params = estimator.solution(task).estimate.params
    return model.residuals(np.array([params[name] for name in model.names]))


def _widening(task: Task, estimator: Estimator, chosen: Sequence[str] | None) -> Widening:
    dataset = task.dataset
    named, covariates = regressors_of(dataset)
    transform = dataset.transform.including(independent_span(covariates, dataset.transform))
    outcomes = _outcomes(task, estimator)
    size = max(FEWEST_ROWS, int(ROWS_A_ROOT * len(outcomes) ** 0.5))
    rows = spread_rows(transform, size, transform(outcomes[:, :1])[:, 0])
    subsample = Subsample.of(transform, rows)
    if not (variables := variables_of(dataset, rows, chosen)):
        return Widening(task)

    regressors = side_by_side([x[rows] for x in named.values()])
    regressors = regressors[:, ~explained(regressors, subsample.transform)]
    instruments = instruments_on(dataset, rows, regressors, subsample.transform)
    protected = side_by_side([instruments, regressors])
    targets = side_by_side([protected, outcomes[rows]])
    residuals = subsample.transform.weigh(independent_span(targets, subsample.transform))
    active = most_promising(variables, residuals, MOST_VARIABLES)

    selection = Selection(subsample, active, protected, task.dependence)
    weights = subsample.transform.root_weights
    only_weights = Transform.of(None if weights is None else weights**2, [], len(rows))
    centring = only_weights.including(independent_span(np.ones((len(rows), 1)), only_weights))
    for variable in [*active, *linear_indices(variables, targets, centring)]:
        selection.offer(terms.bend_candidates(variable))
    selection.offer(c for variable in active for c in terms.step_candidates(variable))
    selection.offer(terms.product_candidates(active, MOST_TRIPLES))
    ends = subsample.transform.unweigh(subsample.transform(targets[:, [0, -1]]))
    selection.offer(terms.slope_candidates(labels_of(dataset, rows, chosen), active, ends))

    is_index = dataset.specification.link is not None
    selection.run(protected if is_index else targets)
    wider, is_whole = _with_feasible_terms(task, estimator, selection.written())
    for _ in range(ROUNDS if is_index else 0):
        count = len(selection.terms)
        residuals = _standard_residuals(task, estimator.solution(wider).estimate)
        selection.run(side_by_side([protected, residuals[rows]]))
        if len(selection.terms) == count:
            break
        wider, is_whole = _with_feasible_terms(task, estimator, selection.written())
    share = selection.protected_shares[: instruments.shape[1]].min(initial=1.0)
    return Widening(wider, share, bool(selection.absorbed), selection.lacks_room or not is_whole)


def widening(task: Task, estimator: Estimator, chosen: Sequence[str] | None = None) -> Widening:
    """For the controls, or the ``chosen`` ones. All estimators of a linear model share it."""
    if chosen is not None:
        return _widening(task, estimator, chosen)
    is_linear = task.dataset.specification.link is None and task.dataset.model.is_linear()
    key = "" if is_linear else estimator.name
    if key not in task.widenings:
        task.widenings[key] = _widening(task, estimator, None)
    return task.widenings[key]


def move_errors(task: Task, before: Estimate, after: Estimate) -> dict[str, float]:
    """The standard error of each parameter's change between two estimates on the same rows."""
    names = before.problem.model.names
    if names != after.problem.model.names:  # a parameter has reached or left a bound
        return {}
    gaps = influences(after) - influences(before)
    return dict(zip(names, np.abs(task.dependence.covariance(gaps).diagonal()) ** 0.5))
