"""What it takes to read format 1, the format of release 0.1.0."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.dtypes import FLOAT_OR_TEXT
from kmdstats.data.frames import unlabelled
from kmdstats.data.sample import Columns
from kmdstats.estimation.estimate import Convergence
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.solver import SavedMinimum
from kmdstats.fitting.task import Task
from kmdstats.formula.absorbed import Effect
from kmdstats.formula.expressions.expression import parse

Fields = dict[str, Any]


def _factor(fields: Fields) -> Fields:
    """Format 1 showed terms floats and text, but for the comparisons listed in ``orders``."""
    expression = parse(fields["code"])
    orders = fields.pop("orders", {})
    dtypes: dict[str, Any] = {}
    if expression.column is None and not (expression.is_categorical or expression.is_simple):
        dtypes = dict.fromkeys(fields["columns"], FLOAT_OR_TEXT)
    for name, order in orders.items():
        dates = pd.array(np.empty(0, "M8[ns]"))
        dtypes[name] = dates if order is None else pd.Categorical([], list(order), ordered=True)
    # The rows that were dropped are not in the file, so lags keep the meaning they had.
    reach = "row" if fields.pop("rowwise") else "sample"
    return fields | {"dtypes": dtypes, "reach": reach}


def _sample(fields: Fields) -> Fields:
    """Only the rows used were saved, with text and dates as categories."""
    columns = {
        name: np.asarray(column, dtype=object)
        if fields["kinds"][name] in ("text", "date")
        else column
        for name, column in fields["columns"].items()
    }
    used = np.ones(len(fields["index"]), dtype=bool)
    rows = {"columns": Columns(columns, fields["index"]), "in_subset": fields["kept"], "used": used}
    return rows | {"weights": fields["weights"], "dropped": fields["dropped"]}


def _fit_options(fields: Fields) -> Fields:
    return {"small_sample" if name == "corrected" else name: v for name, v in fields.items()}


def _task(fields: Fields) -> Fields:
    convergence = Convergence(on_bounds=fields["on_bounds"])
    saved = SavedMinimum(
        fields["params"], convergence, fields["equation_roots"], fields["landmarks"], False
    )
    kept = {name: fields[name] for name in ("dataset", "options", "groups")}
    return kept | {"cluster_columns": [], "cautions": [], "saved": saved}


def _date_index(name: Any, instants: Any, zone: str | None) -> pd.Index:
    """A zone was saved as its text, which for dateutil's is no name."""
    index = pd.DatetimeIndex(instants, name=name)
    if zone is None:
        return index
    in_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", zone)
    try:
        return index.tz_localize("UTC").tz_convert(in_file[1] if in_file else zone)
    except Exception:
        return index.tz_localize("UTC")


RENAMED = {"fit": "task", "moments": "column_summary"}
#: Tags that format 2 no longer writes.
BUILDERS: dict[str, Callable[..., Any]] = {
    "multi_index": pd.MultiIndex.from_arrays,
    "date_index": _date_index,
    "period_index": lambda name, ordinals, dtype: pd.Index(
        pd.arrays.PeriodArray(ordinals, dtype=dtype), name=name
    ),
    "index": lambda name, values: pd.Index(values, name=name, tupleize_cols=False),
}
#: Each takes a class's fields as format 1 had them, and gives those of format 2.
FIELDS: dict[str, Callable[[Fields], Fields]] = {
    "factor": _factor,
    "fit_options": _fit_options,
    "task": _task,
    "sample": _sample,
    "specification": lambda fields: fields | {"absorb": tuple(map(Effect, fields["absorb"]))},
}


def contents(old: Fields) -> Fields:
    """Of the user's frame only the length was saved, and effects had no axis for slopes."""
    new = dict(old)
    source = old["source"]
    if isinstance(source, Task) and source.saved is not None:
        record = old["record"]
        saved = source.saved
        convergence = replace(saved.convergence, converged=record.converged)
        saved = replace(saved, convergence=convergence, is_truncated=record.kernel.truncated)
        new["source"] = replace(source, saved=saved)
        source = source.dataset
    if "record" in old and old["record"].estimator == "Efficient KMD":
        new["estimator"] = "efficient"
    if isinstance(source, Dataset):
        new["frame"] = unlabelled(pd.DataFrame(index=pd.RangeIndex(len(source.sample.kept))))
    if old.get("effects"):
        new["effects"] = [(keys, values[:, None]) for keys, values in old["effects"]]
    return new
