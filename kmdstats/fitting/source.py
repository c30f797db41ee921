"""What a source of rows must offer, and the checks that every source shares."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.errors import DataWarning, listing, warn
from kmdstats.estimation.dependence.base import Meat
from kmdstats.estimation.dependence.persistence import Persistence
from kmdstats.fitting.screening import Factorised, screened
from kmdstats.fitting.solution import Solution
from kmdstats.fitting.task import Task
from kmdstats.formula.evaluation import conditioning_layout, require_rows
from kmdstats.formula.roles import refuse_exogenous_outcome
from kmdstats.formula.specification import Specification
from kmdstats.inference.resampling import TestResult
from kmdstats.options import FitOptions, ModelOptions


@dataclass(frozen=True)
class Findings:
    """A solution, with all else about the rows that a record needs.

    The covariance is ``to_estimates`` × ``meats`` × ``to_estimates``′. ``n_unnested`` counts
    the absorbed levels that are not nested in clusters. A source that holds its rows hands on
    its ``task``; one that does not, the spectral ``test`` or why there is nothing to test.
    """

    solution: Solution
    to_estimates: Array
    meats: list[Meat]
    n: int
    dropped: dict[str, int]
    is_weighted: bool
    clusters: list[int]
    cautions: list[str]
    effective_clusters: Array
    persistence: Persistence | None = None
    n_unnested: int = 0
    task: Task | None = None
    test: TestResult | str | None = None


class Source(Protocol):
    """Rows in memory or in partitions."""

    @property
    def specification(self) -> Specification: ...

    @property
    def options(self) -> ModelOptions: ...

    def require_support(self, features: Iterable[str]) -> None:
        """Refuse, by name, the first of ``features`` that this source does not list."""

    def findings(self, estimator: str, options: FitOptions, groups: Sequence[Any]) -> Findings:
        """Run the estimator, and sum its scores."""


def model_features(
    start: Any, fixed: Any, absorb: Any, subset: Any, weights: Any, options: ModelOptions
) -> list[str]:
    """What a model asks of its source, in the words that a refusal uses."""
    optional = {
        "A nonlinear model (start=)": start,
        "fixed=": fixed,
        "absorb=": absorb,
        "subset=": subset is not None,
        "An array for weights=": not (weights is None or isinstance(weights, str)),
        "equation_weights='inverse_variance'": options.reweighs,
        "standardize='whiten'": options.standardize == "whiten",
    }
    return [*filter(optional.get, optional), f"approximation={options.approximation!r}"]


def fit_features(estimator: str, options: FitOptions, groups: Sequence[Any]) -> list[str]:
    """What a fit asks of its source."""
    optional = {
        "Two-way clustering": len(groups) > 1,
        "An array for groups": not all(isinstance(given, str) for given in groups),
    }
    chosen = {"estimator": estimator, "statistic": options.statistic, "cov_type": options.cov_type}
    return [*(f"{k}={value!r}" for k, value in chosen.items()), *filter(optional.get, optional)]


def validated(
    specification: Specification,
    options: ModelOptions,
    conditioning: ColumnSummary,
    copies: Iterable[int],
    factorised: Factorised | None,
) -> Specification:
    """The specification without collinear controls, after every error and warning about it.

    ``copies`` are the equations whose outcome equals a conditioning column in value.
    """
    options.equation_roots(specification.labels)
    refuse_exogenous_outcome(specification, copies)
    if factorised is not None:
        specification = screened(specification, factorised)
    sizes = [len(specification.coefficients(equation)) for equation in specification.equations]
    named = set(specification.parameters.start) - set(specification.parameters.fixed)
    require_rows(conditioning.count, max(sizes) + len(named))
    for caution in specification.cautions:
        warn(caution, DataWarning)
    names = np.array(conditioning_layout(specification)[0])
    quiet = (conditioning.low == 1) & ((specification.formula is None) | (names == "Intercept"))
    if (ignored := conditioning.constant & ~quiet).any():
        warn(
            f"The conditioning variable {listing(names[ignored])} is constant in the rows used "
            "and is ignored.",
            DataWarning,
        )
    return specification
