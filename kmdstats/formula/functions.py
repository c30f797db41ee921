"""The functions that every formula can use."""

from __future__ import annotations

import builtins
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins
from numpy.typing import ArrayLike

from kmdstats.arrays import Array
from kmdstats.moments import Moments


def boxcox(y: ArrayLike, lam: float) -> Array:
    """The signed Box–Cox transform of Bickel and Doksum: (sign(y)|y|^λ − 1) / λ, log y at λ = 0."""
    values = np.asarray(y, dtype=float)
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(values))
        positive = np.where(lam == 0, logs, np.expm1(lam * logs) / lam)
        if values.min(initial=1.0) >= 0:
            return positive
        return np.where(values < 0, -positive - 2 / np.float64(lam), positive)


def whole(values: Any) -> Any:
    """Floats that hold whole numbers as integers; anything else as it is."""
    is_float = getattr(getattr(values, "dtype", None), "kind", None) == "f"
    return values.astype(np.int64) if is_float and np.all(values % 1 == 0) else values


@dataclass(frozen=True)
class Levels:
    """What ``C(…)`` returns: values to be read as levels, with patsy's options."""

    values: Any
    contrast: Any = None
    levels: Sequence[Any] | None = None


def _standardize(
    moments: Moments, x: ArrayLike, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Array:
    shifted = np.asarray(x, dtype=float) - (moments.mean if center else 0.0)
    return shifted / moments.sd(ddof) if rescale else shifted


def _center(moments: Moments, x: ArrayLike) -> Array:
    return _standardize(moments, x, rescale=False)


# patsy's own versions loop over rows in Python, and their states cannot be merged.
MOMENT_TRANSFORMS: dict[Callable[..., Any], Callable[..., Array]] = {
    patsy.builtins.center: _center,
    patsy.builtins.standardize: _standardize,
}
FUNCTIONS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": lambda data, contrast=None, levels=None: Levels(data, contrast, levels),
    "np": np,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "sign": np.sign,
    "boxcox": boxcox,
}


def is_stateful(function: Any) -> bool:
    """Whether ``function`` learns from the data, by patsy's protocol."""
    return hasattr(function, "__patsy_stateful_transform__")


def with_state(function: Any, known: Iterator[Any], learned: list[Any]) -> Callable[..., Any]:
    """A stateful ``function`` that takes its next state from ``known``, or else learns one."""

    def call(*args: Any, **kwargs: Any) -> Any:
        state = next(known, None)
        if function in MOMENT_TRANSFORMS:
            learned.append(state or Moments.of(np.asarray(args[0], dtype=float)))
            return MOMENT_TRANSFORMS[function](learned[-1], *args, **kwargs)
        transform = function.__patsy_stateful_transform__()
        if state is None:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
        else:
            transform.__dict__ = dict(state)
        learned.append(dict(vars(transform)))
        return transform.transform(*args, **kwargs)

    return call
