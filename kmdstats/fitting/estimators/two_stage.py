"""Two-stage least squares, with the linear projection of g as instruments."""

from __future__ import annotations

from dataclasses import replace

from kmdstats._utils.arrays import side_by_side
from kmdstats.errors import IdentificationError, InferenceWarning
from kmdstats.estimation.dependence.base import Independent
from kmdstats.estimation.efficient.usable import explained, label_probe
from kmdstats.estimation.kernel_estimate import SingularMomentsError
from kmdstats.estimation.projection import Projection, independent_span
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.solution import Caveat, Solution
from kmdstats.fitting.task import Task
from kmdstats.inference.identification.strength import effective_f
from kmdstats.partialling.effects import Cells

NESTED = (
    "The instrument dummies lie within clusters, so no clustered first-stage F exists. The F "
    "shown takes the rows as independent, and counts any shock to a whole cluster as signal. "
    "If such shocks also move the outcome, 2SLS is biased however large the F; compare the "
    "strength of the default estimator."
)


def _adds_to(cells: Cells, dataset: Dataset) -> bool:
    """Whether the dummies are excluded instruments, and not regressors or effects as well."""
    transform = dataset.transform
    known = independent_span(side_by_side(dataset.own_instruments), transform)
    probe = label_probe(cells.codes[:, None])
    probe = probe if cells.varying is None else probe * cells.varying
    return not explained(probe, transform.including(known)).all()


def projection(dataset: Dataset) -> Projection:
    """The projection on the conditioning terms and the exogenous regressors."""
    terms = dataset.linear_terms
    numbers = side_by_side([*dataset.own_instruments, terms.numbers])
    return Projection(replace(terms, numbers=numbers), dataset.transform)


def solve(task: Task) -> Solution:
    task.require_diagonal("2sls")
    dataset, gram = task.dataset, projection(task.dataset)
    too_few = IdentificationError(
        f"2SLS needs as many instruments as parameters, and relevant ones: after the controls and "
        f"effects it has {gram.rank}. Add instruments. If those given take many values, add "
        "their powers, or use the default or the efficient estimator, which use every function "
        "of them."
    )
    transform = dataset.transform
    if gram.rank + transform.annihilator.basis.shape[1] + transform.n_absorbed >= gram.n:
        raise IdentificationError(
            "2SLS has an instrument for every row, which makes it OLS. Merge rare levels, and "
            "check that no instrument is a row identifier."
        )
    if gram.rank * len(dataset.model.sizes) < len(dataset.model.names):
        raise too_few
    try:
        estimate = task.minimise_with(gram)
    except SingularMomentsError:
        raise too_few from None
    exogenous = dataset.exogenous_at(estimate)
    # First-stage residuals sum to zero in such a dummy's cluster, so a clustered F is unbounded.
    is_nested = any(
        cells.inside(task.groups).mean() > 0.5 and _adds_to(cells, dataset)
        for cells in dataset.linear_terms.labels
    )
    dependence = Independent(gram.n) if is_nested else task.dependence
    n_levels = transform.n_absorbed if is_nested else task.n_unnested
    strength = effective_f(estimate, gram, exogenous, dependence, n_levels)
    caveats = (
        [Caveat("nested instruments", NESTED, InferenceWarning)] if is_nested and strength else []
    )
    details = {"Instruments": ", ".join(dataset.term_labels) or "a constant"}
    return Solution(
        "2SLS",
        estimate,
        strength,
        details,
        caveats=caveats,
        title="Two-Stage Least Squares Results",
    )
