"""Two-stage least squares, with the linear projection of g as instruments."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.errors import IdentificationError
from kmdstats.estimation.dependence.base import Dependence, Independent
from kmdstats.estimation.kernel_estimate import KernelEstimate, SingularMomentsError
from kmdstats.estimation.linear_terms import explained, label_probe
from kmdstats.estimation.projection import Projection, independent_span
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators.base import Estimator, on_instruments
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.formula.link import family_of
from kmdstats.formula.specification import Specification
from kmdstats.inference.identification.cancellation import without_cancelling
from kmdstats.inference.identification.strength import (
    Strength,
    isolated_parameters,
    projection_strength,
)
from kmdstats.options import FitOptions
from kmdstats.partialling.cells import Cells
from kmdstats.residuals.families import Quantile


def _adds_to(cells: Cells, dataset: Dataset) -> bool:
    """Whether the dummies are excluded instruments, and not regressors or effects as well."""
    transform = dataset.transform
    known = independent_span(side_by_side(dataset.own_instruments), transform)
    probe = label_probe(cells.codes[:, None])
    probe = probe if cells.varying is None else probe * cells.varying
    return not explained(probe, transform.including(known)).all()


def projection(dataset: Dataset) -> Projection:
    """The projection on the conditioning terms and the exogenous regressors."""
    terms = dataset.distinct_terms
    numbers = side_by_side([*dataset.own_instruments, terms.numbers])
    return Projection(replace(terms, numbers=numbers), dataset.transform)


def _identified_minimum(task: Task, gram: Projection) -> KernelEstimate:
    """The minimum of ρ′Pρ, unless the instruments are too few for the model."""
    model = task.dataset.model
    if gram.rank * len(model.sizes) >= len(model.names):
        with suppress(SingularMomentsError):
            return task.minimise_with(gram)
    raise IdentificationError(
        f"2SLS needs as many instruments as parameters, and relevant ones: after the controls and "
        f"effects it has {gram.rank}. Add instruments. If those given take many values, add "
        "their powers, or use the default or the efficient estimator, which use every function "
        "of them."
    )


def has_nested_instruments(task: Task) -> bool:
    """Whether most rows have an instrument dummy that lies within one cluster.

    First-stage residuals sum to zero in such a dummy's cluster, so a clustered F is unbounded.
    """
    clusterings = task.dependence.cluster_codes
    return any(
        cells.inside(clusterings).mean() > 0.5 and _adds_to(cells, task.dataset)
        for cells in task.dataset.linear_terms.labels
    )


def _strength(task: Task, estimate: KernelEstimate, gram: Projection) -> dict[str, Strength]:
    """The effective F, without the clusters under which none exists."""
    exogenous = task.dataset.exogenous_at(estimate)

    def under(dependence: Dependence) -> dict[str, Strength]:
        n_levels = task.n_absorbed if dependence.is_independent else task.n_unnested
        return projection_strength(estimate, gram, exogenous, dependence, n_levels)

    def residuals_of(columns: Array) -> Array:
        return estimate.problem.transform.annihilator(columns) - gram.apply(columns)

    if has_nested_instruments(task):
        independent = under(Independent(gram.n))
        return {name: replace(each, ignores_clusters=True) for name, each in independent.items()}
    strength = under(task.dependence)
    for each in isolated_parameters(estimate, exogenous) if task.dependence.clusters else ():
        usable = without_cancelling(each.instrument, each.noise, residuals_of, task.dependence)
        if usable is not task.dependence:
            strength[each.name] = replace(under(usable)[each.name], ignores_clusters=True)
    return strength


class TwoStage(Estimator):
    """Minimises ρ′Pρ, for the projection P on the linear instruments."""

    name = "2sls"
    label = "2SLS"
    title = "Two-Stage Least Squares Results"
    instruments = "the terms right of the bar and the exogenous regressors, linearly"
    has_linear_instruments = True
    allows_wrong_model = True
    runs_on_partitions = True

    def solve(self, task: Task) -> Solution:
        dataset = task.dataset
        transform = dataset.transform
        gram = projection(dataset)
        if gram.rank + transform.annihilator.n_columns + transform.n_absorbed >= gram.n:
            raise IdentificationError(
                "2SLS has an instrument for every row, which makes it OLS. Merge rare levels, and "
                "check that no instrument is a row identifier."
            )
        estimate = _identified_minimum(task, gram)
        terms = dataset.distinct_terms
        return Solution(
            estimate,
            _strength(task, estimate, gram),
            {"Instruments": ", ".join(dataset.term_labels) or "a constant"},
            loses_instruments=bool(terms.labels) and terms.are_missed(transform, gram.apply),
        )

    def headings(self, specification: Specification, options: FitOptions) -> tuple[str, str]:
        """An index model has the instruments of 2SLS, but no two stages."""
        if specification.link is None:
            return self.label, self.title
        label = f"IV {(family_of(specification.link) or Quantile).label}"
        return label, f"{label} Results"

    def solve_index(self, task: Task) -> Solution:
        return on_instruments(task, self.solution(task.linear), projection(task.dataset))
