"""The power of the specification test against a drift in the residual's mean."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.data.columns import is_numeric, missing_rows
from kmdstats.data.sample import Columns, Sample
from kmdstats.errors import DataError, UnsupportedError
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.fit import Fit
from kmdstats.formula.expressions.factors import Factor
from kmdstats.inference.specification.bootstrap import nothing_to_test
from kmdstats.inference.specification.spectral import Spectrum
from kmdstats.postestimation.columns import UserData
from kmdstats.postestimation.specification_test import require_testable


def _drift_expression(code: str, dataset: Dataset, data: UserData) -> Array:
    values = data.expression(code, dataset)
    if count := np.count_nonzero(values.is_missing):
        raise DataError(f"drift is missing in {count:,} of the rows used. Fill those values.")
    return Factor(code, ()).numbers(values.column)


def _drift_function(function: Callable[..., Any], sample: Sample) -> Any:
    """Call the user's drift on all rows, as for a term, or on those used if that fails."""

    def on(columns: Columns) -> Any:
        named = {name: columns.series(name) for name, c in columns.values.items() if c.ndim == 1}
        return function(pd.DataFrame({name: c.array for name, c in named.items()}, columns.index))

    if sample.rows is not None:
        with suppress(Exception):
            table = pd.DataFrame(on(sample.columns))
            index = table.index
            in_order = isinstance(index, pd.RangeIndex) or index.equals(sample.columns.index)
            if in_order and not missing_rows(values := table[sample.used].to_numpy(float)).any():
                return values
    return on(sample.columns.take(sample.rows))


def _drift_values(
    drift: Any, dataset: Dataset, frame: pd.DataFrame, caller: Mapping[str, Any], q: int
) -> Array:
    """(n, q) values from an array, an expression in the data's columns, or a function of them."""
    sample = dataset.sample
    if isinstance(drift, str):
        drift = _drift_expression(drift, dataset, UserData(frame, caller))
    elif callable(drift):
        drift = _drift_function(drift, sample)
    table = pd.DataFrame(drift if np.ndim(drift) else np.full(len(sample), drift))
    is_pandas = isinstance(drift, pd.Series | pd.DataFrame)
    columns = [
        sample.aligned(c if is_pandas else c.to_numpy(), frame, "drift") for _, c in table.items()
    ]
    if len(columns) != q or any(missing_rows(column).any() for column in columns):
        raise DataError(f"drift must have {q} complete column(s), one for each equation.")
    if not all(is_numeric(column) and np.isfinite(column).all() for column in columns):
        raise DataError("drift must hold finite numbers.")
    return side_by_side([column.astype(float) for column in columns])


def local_power(
    fit: Fit, drift: Any, frame: pd.DataFrame, caller: Mapping[str, Any], alpha: float
) -> float:
    """The power against ``drift``, whose names are looked up in ``frame`` and ``caller``."""
    task = fit.require_task("local_power")
    values = _drift_values(drift, task.dataset, frame, caller, len(fit.record.outcomes))
    require_testable(task)
    if reason := nothing_to_test(task.tested):
        raise UnsupportedError(f"There is no test to have power: {reason}.")
    return Spectrum.of(task.tested, task.dependence).power(task.tested, values, alpha)
