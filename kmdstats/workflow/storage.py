"""Saved state as versioned built-in values.

A file is a pickle of one call, ``kmdstats._restore(state)``, in which ``state`` holds
only dicts, lists, tuples, text, bytes and numbers. Classes are named by the tags
below and never by their modules. Users' own functions are embedded as separate
pickles, and one that no longer loads does not keep the rest from opening.
"""

from __future__ import annotations

import datetime
import pickle
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from kmdstats import kernels
from kmdstats.errors import StorageError
from kmdstats.formula.design import Block, Design
from kmdstats.formula.factors import Factor
from kmdstats.formula.sample import Sample
from kmdstats.formula.specification import Equation, Parameters, Specification
from kmdstats.gram.lowrank import Landmarks
from kmdstats.kernels.base import UserKernel
from kmdstats.kernels.scaling import Scaling
from kmdstats.kernels.space import KernelMap
from kmdstats.moments import Moments
from kmdstats.report.outcomes import HypothesisTest
from kmdstats.report.record import KernelRecord, Record, SampleRecord
from kmdstats.workflow.dataset import Dataset
from kmdstats.workflow.fit import Fit
from kmdstats.workflow.options import FitOptions, ModelOptions

FORMAT = 1
#: These tags and each class's field names are the format; changing one needs a new FORMAT.
CLASSES: dict[str, Any] = {
    "block": Block,
    "dataset": Dataset,
    "design": Design,
    "distance": kernels.Distance,
    "equation": Equation,
    "factor": Factor,
    "fit": Fit,
    "fit_options": FitOptions,
    "gaussian": kernels.Gaussian,
    "indicator": kernels.Indicator,
    "kernel_map": KernelMap,
    "kernel_record": KernelRecord,
    "landmarks": Landmarks,
    "laplace": kernels.Laplace,
    "matern": kernels.Matern,
    "model_options": ModelOptions,
    "moments": Moments,
    "parameters": Parameters,
    "product": kernels.Product,
    "record": Record,
    "sample": Sample,
    "sample_record": SampleRecord,
    "scaling": Scaling,
    "soft_categorical": kernels.SoftCategorical,
    "specification": Specification,
    "test": HypothesisTest,
    "user_kernel": UserKernel,
}
TAGS = {cls: tag for tag, cls in CLASSES.items()}
PLAIN = (type(None), bool, int, float, str, bytes)


@dataclass(frozen=True)
class Unavailable:
    """A user's object that did not load; it is saved again as it came."""

    blob: bytes
    reason: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise StorageError(
            f"This needs your own code, saved with the result, which did not load: {self.reason}. "
            "Make the modules it uses importable and load the file again."
        )


def _encode_index(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.MultiIndex):
        return "multi_index", [encode(index.get_level_values(j)) for j in range(index.nlevels)]
    if isinstance(index, pd.RangeIndex):
        return "range_index", encode(index.name), index.start, index.stop, index.step
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        instants = index if zone is None else index.tz_convert(None)
        return "date_index", encode(index.name), encode(instants.to_numpy()), zone
    if isinstance(index, pd.PeriodIndex):
        return "period_index", encode(index.name), encode(index.asi8), str(index.dtype)
    values = index.array if isinstance(index, pd.CategoricalIndex) else index.to_numpy()
    return "index", encode(index.name), encode(values)


def encode(value: Any) -> Any:
    """``value`` as built-in values; anything but a list or a plain value becomes (tag, …)."""
    kind = type(value)
    if kind in PLAIN:
        return value
    if kind is list:
        return [encode(item) for item in value]
    if kind is tuple:
        return "tuple", encode(list(value))
    if kind is dict:
        return "dict", encode(list(value)), encode(list(value.values()))
    if kind in TAGS:
        return TAGS[kind], {f.name: encode(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if kind is np.ndarray and value.dtype.kind == "O":
        return "objects", value.shape, encode(value.ravel().tolist())
    if kind is np.ndarray:
        return "array", value.shape, value.dtype.str, value.tobytes()
    if kind is pd.Categorical:
        return "categorical", encode(value.codes), encode(value.categories), bool(value.ordered)
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if kind is pd.Interval:
        return "interval", encode(value.left), encode(value.right), value.closed
    if kind is datetime.date:
        return "date", value.isoformat()
    try:
        return "code", value.blob if kind is Unavailable else cloudpickle.dumps(value)
    except Exception as error:
        raise StorageError(
            f"Cannot save {value!r:.80}, which the model uses: {error}. Use a function that does "
            "not hold open files, connections or locks."
        ) from error


def _load_code(blob: bytes) -> Any:
    try:
        return pickle.loads(blob)
    except Exception as error:
        return Unavailable(blob, f"{type(error).__name__}: {error}")


def _objects(shape: tuple[int, ...], items: list[Any]) -> Any:
    return np.fromiter(decode(items), dtype=object, count=len(items)).reshape(shape)


def _date_index(name: Any, instants: Any, zone: str | None) -> pd.Index:
    index = pd.DatetimeIndex(decode(instants), name=decode(name))
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


DECODERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda items: tuple(decode(items)),
    "dict": lambda keys, values: dict(zip(decode(keys), decode(values))),
    "objects": _objects,
    "array": lambda shape, dtype, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        decode(codes), decode(levels), ordered
    ),
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(decode(levels)),
    "range_index": lambda name, *span: pd.RangeIndex(*span, name=decode(name)),
    "date_index": _date_index,
    "period_index": lambda name, ordinals, dtype: pd.Index(
        pd.arrays.PeriodArray(decode(ordinals), dtype=dtype), name=decode(name)
    ),
    "index": lambda name, values: pd.Index(decode(values), name=decode(name), tupleize_cols=False),
    "interval": pd.Interval,
    "date": datetime.date.fromisoformat,
    "code": _load_code,
}


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, tuple):
        return value
    tag, *parts = value
    if tag in CLASSES:
        return CLASSES[tag](**{name: decode(item) for name, item in parts[0].items()})
    return DECODERS[tag](*parts)


def pack(**contents: Any) -> dict[str, Any]:
    """The state to hand to ``kmdstats._restore``."""
    return {"format": FORMAT, "contents": {name: encode(item) for name, item in contents.items()}}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    """The contents of a state of this or an earlier format."""
    if state["format"] > FORMAT:
        raise StorageError(
            f"This result was saved in format {state['format']} by a newer kmdstats; this one "
            f"reads up to format {FORMAT}. Upgrade kmdstats."
        )
    return {name: decode(item) for name, item in state["contents"].items()}
