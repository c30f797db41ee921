"""What a source of rows must offer, and the checks that every source shares."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from kmdstats._utils.summaries import ColumnSummary
from kmdstats.errors import listing
from kmdstats.fitting.diagnostics.inputs import DOUBTFUL_DATA
from kmdstats.fitting.estimators import Estimator
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.screening import Factorised, screened
from kmdstats.formula.evaluation import conditioning_layout, require_rows
from kmdstats.formula.roles import refuse_exogenous_outcome
from kmdstats.formula.specification import Specification
from kmdstats.options import FitOptions, ModelOptions


class Source(Protocol):
    """Rows in memory or in partitions."""

    @property
    def specification(self) -> Specification: ...

    @property
    def options(self) -> ModelOptions: ...

    def fit(self, estimator: Estimator, options: FitOptions, keywords: Mapping[str, Any]) -> Fit:
        """Run the estimator, under the dependence that the ``keywords`` of ``cov_kwds`` state."""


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
    # Before any error about too few rows, whose cause one of these may be.
    for caution in specification.cautions:
        DOUBTFUL_DATA.warn(caution)
    sizes = [len(specification.coefficients(equation)) for equation in specification.equations]
    named = set(specification.parameters.start) - set(specification.parameters.fixed)
    require_rows(conditioning.count, max(sizes) + len(named))
    names = np.array(conditioning_layout(specification)[0])
    is_intercept = (conditioning.low == 1) & (
        (specification.formula is None) | (names == "Intercept")
    )
    if (ignored := conditioning.constant & ~is_intercept).any():
        DOUBTFUL_DATA.warn(
            f"The conditioning variable {listing(names[ignored])} is constant in the rows used "
            "and is ignored."
        )
    return specification
