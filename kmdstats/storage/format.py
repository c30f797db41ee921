"""Saved state as versioned built-in values.

A file is a pickle of one call, ``kmdstats._restore(state)``, in which ``state`` holds
only dicts, lists, tuples, text, bytes and numbers. Classes are named by the tags
below and never by their modules. Users' own functions are embedded as separate
pickles, and one that no longer loads does not keep the rest from opening.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, fields
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from kmdstats import kernels
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.data.sample import Columns, Sample
from kmdstats.data.time import Clock
from kmdstats.errors import StorageError
from kmdstats.estimation.dependence.base import DEPENDENCES, Dependence
from kmdstats.estimation.estimate import Convergence
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.solver import SavedMinimum
from kmdstats.fitting.task import Task
from kmdstats.formula.absorbed import Effect
from kmdstats.formula.design import Block, Design
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.link import Link
from kmdstats.formula.specification import Equation, Parameters, Specification
from kmdstats.gram.lowrank import Landmarks
from kmdstats.kernels.base import UserKernel
from kmdstats.kernels.scaling import Scaling
from kmdstats.kernels.space import KernelMap
from kmdstats.options import FitOptions, ModelOptions
from kmdstats.record import KernelRecord, Record, SampleRecord
from kmdstats.report.outcomes import HypothesisTest
from kmdstats.storage import format1, format2, values

FORMAT = 3
#: These tags and each class's field names are the format; changing one needs a new FORMAT.
#: Each kind of dependence brings a tag of its own.
CLASSES: dict[str, Any] = {
    "block": Block,
    "clock": Clock,
    "columns": Columns,
    "dataset": Dataset,
    "design": Design,
    "distance": kernels.Distance,
    "effect": Effect,
    "equation": Equation,
    "factor": Factor,
    "task": Task,
    "convergence": Convergence,
    "saved_minimum": SavedMinimum,
    "fit_options": FitOptions,
    "gaussian": kernels.Gaussian,
    "indicator": kernels.Indicator,
    "kernel_map": KernelMap,
    "kernel_record": KernelRecord,
    "landmarks": Landmarks,
    "link": Link,
    "laplace": kernels.Laplace,
    "matern": kernels.Matern,
    "model_options": ModelOptions,
    "column_summary": ColumnSummary,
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


def encode(value: Any) -> Any:
    """``value`` as built-in values; anything but a list or a plain value becomes (tag, …)."""
    kind = type(value)
    if kind in PLAIN:
        return value
    if kind is list:
        return [item if type(item) in PLAIN else encode(item) for item in value]
    if kind is tuple:
        return "tuple", encode(list(value))
    if kind is dict:
        return "dict", encode(list(value)), encode(list(value.values()))
    if kind in TAGS or isinstance(value, Dependence):
        return TAGS.get(kind) or value.tag, {
            f.name: encode(getattr(value, f.name)) for f in fields(value)
        }
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if (parts := values.parts_of(value)) is not None:
        return parts[0], *map(encode, parts[1:])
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


BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": tuple,
    "dict": lambda keys, items: dict(zip(keys, items)),
    "code": _load_code,
    **values.BUILDERS,
    **format1.BUILDERS,
}


def registered(registry: Mapping[str, Any], name: str, what: str) -> Any:
    """The entry that a file names, which an extension of the package may have added."""
    if name not in registry:
        raise StorageError(
            f"The result uses the {what} {name!r}, which this kmdstats does not have. Import the "
            "code that registers it, and load the file again."
        )
    return registry[name]


def decode(value: Any, version: int) -> Any:
    """The inverse of `encode`, for a value that was written in the format ``version``."""
    if isinstance(value, list):
        return [item if type(item) in PLAIN else decode(item, version) for item in value]
    # Format 1 wrote an array's shape as a bare tuple.
    if not (isinstance(value, tuple) and value and isinstance(value[0], str)):
        return value
    tag, *parts = value
    tag = format1.RENAMED.get(tag, str(tag))
    if tag in BUILDERS:
        return BUILDERS[tag](*decode(parts, version))
    attributes = {name: decode(item, version) for name, item in parts[0].items()}
    if version == 1 and tag in format1.FIELDS:
        attributes = format1.FIELDS[tag](attributes)
    if version <= 2 and tag in format2.CLASSES:
        return format2.CLASSES[tag](attributes)
    return registered(CLASSES | DEPENDENCES, tag, "kind of dependence")(**attributes)


def storable(frame: pd.DataFrame, names: Container[Any] | None = None) -> Any:
    """The columns of the user's frame that a later fit may name as clusters: ``names``, or all."""
    odd = ("mixed", "unknown-array")  # objects that may not pickle, and make poor labels
    return frame.loc[
        :,
        [
            (names is None or name in names)
            and (column.dtype != object or pd.api.types.infer_dtype(column) not in odd)
            for name, column in frame.items()
        ],
    ]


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
    contents = {name: decode(item, state["format"]) for name, item in state["contents"].items()}
    return format1.contents(contents) if state["format"] == 1 else contents
