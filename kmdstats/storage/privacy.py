"""What ``remove_data`` takes out of a specification."""

from __future__ import annotations

import io
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from kmdstats.errors import listing
from kmdstats.fitting.diagnostics.methods import ROWS_REMAIN
from kmdstats.formula.specification import Specification


def _holds_rows(value: Any, n: int) -> bool:
    """Whether pickling ``value`` would write out something with at least ``n`` rows."""
    is_data = []

    class Search(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> Any:
            is_table = isinstance(item, pd.DataFrame | pd.Series | list | tuple | dict)
            if (is_table or (isinstance(item, np.ndarray) and item.ndim)) and len(item) >= n:
                is_namespace = isinstance(item, dict) and "__name__" in item
                is_data.append(not is_namespace)
                return "skipped"
            return None

    try:
        Search(io.BytesIO()).dump(value)
    except Exception:
        return False  # saving will report it
    return any(is_data)


def without_rows(specification: Specification, n: int) -> Specification:
    """The specification less the user's objects that prediction does not need.

    It warns about those that remain and hold data on the fit's ``n`` rows.
    """
    needed = {code for effect in specification.absorb for code in effect.codes}
    needed.update(specification.controls.codes, specification.offsets)
    for equation in specification.equations:
        needed.update([*equation.design.codes, equation.right or ""])
    factors = {
        code: factor if code in needed and factor.reach != "sample" else replace(factor, names={})
        for code, factor in specification.factors.items()
    }
    holders = {name for f in factors.values() for name, v in f.names.items() if _holds_rows(v, n)}
    if holders:
        ROWS_REMAIN.warn(
            f"{listing(sorted(holders))}, which predictions need, holds as many values as the data "
            "have rows, and they stay with the result. If they are confidential, make the term a "
            "column and fit again."
        )
    return replace(specification, factors=factors, function=None, jac=None)
