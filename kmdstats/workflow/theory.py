"""Inference about a wrong model: how far it is from holding, and the power to see that."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array, side_by_side
from kmdstats.errors import DataError, OptionError, UnsupportedError, suggestion
from kmdstats.formula.columns import clean, missing_rows
from kmdstats.formula.expression import parse
from kmdstats.formula.factors import Factor
from kmdstats.formula.sample import Sample, used_rows
from kmdstats.formula.split import normalise
from kmdstats.inference.bootstrap import nothing_to_test
from kmdstats.inference.covariance import objective_variance
from kmdstats.inference.spectral import Spectrum
from kmdstats.report.record import Record
from kmdstats.workflow.fit import Fit, require_fixed_kernel
from kmdstats.workflow.testing import require_testable


def objective_interval(fit: Fit, record: Record, critical: float) -> tuple[float, float]:
    """Q ± ``critical`` standard errors, cut off at zero."""
    require_fixed_kernel(fit.dataset, "objective_conf_int")
    if not record.converged:
        raise UnsupportedError(
            "The fit did not converge, so its objective is no minimum. Refit it."
        )
    n, off_diagonal = record.sample.nobs, fit.options.statistic == "U"
    estimate = fit.estimate_of(fit.problem.off_diagonal) if off_diagonal else fit.estimate
    if (variance := objective_variance(estimate, fit.dependence)) < 0:
        raise UnsupportedError("Two-way clusters give Q a negative variance. Use one-way ones.")
    margin = critical * np.sqrt(variance)
    ends = (estimate.quadratic_form + np.array([-margin, margin])) / (n * (n - off_diagonal))
    return max(float(ends[0]), 0.0), max(float(ends[1]), 0.0)


def drift_values(drift: Any, sample: Sample, frame: pd.DataFrame, q: int) -> Array:
    """(n, q) values from an array, an expression in the model's columns, or a function of them."""
    if isinstance(drift, str):
        code = normalise(drift)
        used = tuple(name for name in parse(code).values if name != "np")
        for name in set(used) - set(sample.columns):
            raise OptionError(
                f"The model uses no column {name!r}. {suggestion(name, sample.columns)}"
            )
        drift = Factor(code, used).evaluate(sample.columns, {}, len(sample))
    elif callable(drift):
        drift = drift(pd.DataFrame(sample.columns, index=sample.index))
    table = pd.DataFrame(drift if np.ndim(drift) else np.full(len(sample), drift))
    is_pandas = isinstance(drift, pd.Series | pd.DataFrame)
    columns = [
        used_rows(c if is_pandas else c.to_numpy(), frame, sample, "drift")
        for _, c in table.items()
    ]
    if len(columns) != q or any(missing_rows(column).any() for column in columns):
        raise DataError(f"drift must have {q} complete column(s), one for each equation.")
    cleaned = [clean(column, "drift") for column in columns]
    if any(kind != "number" or not np.isfinite(values).all() for values, kind in cleaned):
        raise DataError("drift must hold finite numbers.")
    return side_by_side([values.astype(float) for values, _ in cleaned])


def local_power(fit: Fit, record: Record, drift: Array, alpha: float) -> float:
    require_testable(fit, record)
    if reason := nothing_to_test(fit.estimate):
        raise UnsupportedError(f"There is no test to have power: {reason}.")
    return Spectrum.of(fit.estimate, fit.dependence).power(fit.estimate, drift, alpha)
