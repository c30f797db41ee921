"""The figures of the paper's simulation tables.

Source: Li, Lu and Song, "Kernel Minimum Distance Estimation and Testing with Conditional
Moment Restrictions: A Unified Framework". The IV figures, printed there times 100, are in
natural units.
"""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

REPLICATIONS = 1_000


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file)


def figures() -> pd.DataFrame:
    """One row a figure: its cell, method, measure and parameter, and the value ``published``."""
    estimation = _read("estimation").rename(columns={"estimator": "method"})
    keys = [column for column in estimation if column not in ("bias", "rmse")]
    estimation = estimation.melt(keys, var_name="measure", value_name="published")
    coverage = _read("coverage").rename(columns={"coverage": "published"})
    rejection = _read("rejection").rename(columns={"test": "method", "rejection": "published"})
    parts = [
        estimation.assign(data="true_model"),
        coverage.assign(data="true_model", method="kmd", measure="coverage"),
        rejection.assign(measure="rejection", parameter=""),
    ]
    return pd.concat(parts, ignore_index=True)
