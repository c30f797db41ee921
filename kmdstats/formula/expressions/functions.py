"""The functions that every formula can use."""

from __future__ import annotations

import builtins
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike

from kmdstats._utils.arrays import Array
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.data.columns import is_numeric
from kmdstats.data.sample import Columns
from kmdstats.data.time import Clock
from kmdstats.errors import FormulaError
from kmdstats.formula.expressions.limits import require_room_for_spline
from kmdstats.formula.expressions.splines import bends


def boxcox(y: ArrayLike, lam: float) -> Array:
    """Apply the signed Box–Cox transform (sign(y)|y|^λ − 1) / λ, which is log y at λ = 0.

    Parameters
    ----------
    y : array_like
        The values to transform.
    lam : float
        The power λ.

    Returns
    -------
    ndarray
        The transformed values.

    References
    ----------
    Bickel, P. J. and Doksum, K. A. (1981). An analysis of transformations revisited. Journal of the
    American Statistical Association 76.

    Examples
    --------
    >>> boxcox([1, 4, 9], 0.5).round(6).tolist()
    [0.0, 2.0, 4.0]
    """
    values = np.asarray(y, dtype=float)
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(values))
        positive = np.where(lam == 0, logs, np.expm1(lam * logs) / lam)
        if values.min(initial=1.0) >= 0:
            return positive
        return np.where(values < 0, -positive - 2 / np.float64(lam), positive)


@dataclass(frozen=True)
class Levels:
    """What ``C(…)`` returns: values to be read as levels, with patsy's options.

    With ``references``, each other level gets a dummy, whatever else the model holds.
    """

    values: Any
    contrast: Any = None
    levels: Sequence[Any] | None = None
    references: tuple[Any, ...] | None = None


def _categorical(data: Any, contrast: Any = None, levels: Any = None, *, ref: Any = None) -> Levels:
    """Stand in for patsy's ``C``, with fixest's ``ref`` added."""
    if ref is None:
        return Levels(data, contrast, levels)
    if contrast is not None:
        raise FormulaError("C(…) takes a contrast or ref=, not both. Remove one.")
    return Levels(data, None, levels, tuple(ref) if np.ndim(ref) else (ref,))


def _standardize(
    summary: ColumnSummary, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    shifted = x - (summary.mean if center else 0.0)
    return shifted / summary.sd(ddof) if rescale else shifted


def _center(summary: ColumnSummary, x: Any) -> Any:
    return _standardize(summary, x, rescale=False)


# patsy's own versions loop over rows in Python, and their states cannot be merged.
SUMMARY_TRANSFORMS: dict[Callable[..., Any], Callable[..., Array]] = {
    patsy.builtins.center: _center,
    patsy.builtins.standardize: _standardize,
}
FUNCTIONS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": _categorical,
    "np": np,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "sign": np.sign,
    "boxcox": boxcox,
    "bends": bends,
}


def is_stateful(function: Any) -> bool:
    """Whether ``function`` learns from the data, by patsy's protocol."""
    return hasattr(function, "__patsy_stateful_transform__")


def _spline_width(function: Any, args: Sequence[Any], keywords: dict[str, Any]) -> int:
    """About how many columns one of patsy's splines will make; 0 for any other function."""
    if function is patsy.builtins.te:
        return math.prod(np.shape(basis)[1] for basis in args if np.ndim(basis) == 2)
    if function not in (patsy.builtins.bs, patsy.builtins.cr, patsy.builtins.cc):
        return 0
    transform = function.__patsy_stateful_transform__().transform
    given = inspect.signature(transform).bind(*args, **keywords).arguments
    sizes = [given.get("df"), given.get("degree"), np.size(given.get("knots", ()))]
    return max(int(size) for size in sizes if size is not None)


class WithState:
    """A stateful ``function`` that takes its next state from ``known``, or else learns one.

    It learns from the rows in ``used`` that have values. A spline is evaluated only on
    those, since it refuses to go beyond what it has learned.
    """

    def __init__(
        self, function: Any, known: Iterator[Any], learned: list[Any], used: Array
    ) -> None:
        self.function = function
        self.known = known
        self.learned = learned
        self.used = used

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        state = next(self.known, None)
        n = len(args[0])
        if state is None and (width := _spline_width(self.function, args, keywords)):
            require_room_for_spline(self.function.__name__.lower(), width, n)
        inputs = [_floats(value) if np.shape(value)[:1] == (n,) else value for value in args]
        rows = self.used.copy() if len(self.used) == n else np.ones(n, dtype=bool)
        per_row = [np.shape(value)[:1] == (n,) for value in inputs]
        for value in compress(inputs, per_row):
            rows &= np.isfinite(np.asarray(value).reshape(n, -1)).all(axis=1)
        if not rows.any():
            self.learned.append(state)
            return inputs[0]
        usable = [np.asarray(v)[rows] if is_column else v for v, is_column in zip(inputs, per_row)]
        if self.function in SUMMARY_TRANSFORMS:
            self.learned.append(state or ColumnSummary.of(usable[0]))
            return SUMMARY_TRANSFORMS[self.function](self.learned[-1], *inputs, **keywords)
        transform = self.function.__patsy_stateful_transform__()
        if state is None:
            transform.memorize_chunk(*usable, **keywords)
            transform.memorize_finish()
        else:
            transform.__dict__ = dict(state)
        self.learned.append(dict(vars(transform)))
        values = np.asarray(transform.transform(*usable, **keywords))
        if rows.all():
            return values
        placed = np.full((n, *values.shape[1:]), np.nan, float if is_numeric(values) else object)
        placed[rows] = values
        if is_numeric(values):  # so that an infinite input is refused and not taken as missing
            placed[np.isinf(np.asarray(inputs[0]).reshape(n, -1)).any(axis=1)] = np.inf
        return placed


def _floats(values: Any) -> Any:
    return values.astype(float) if isinstance(values, pd.Series) else np.asarray(values, float)


SHIFTS = ("lag", "lead", "diff")


def shift(name: str, clock: Clock, columns: Columns, x: Any, k: int = 1) -> pd.Series:
    """``lag``, ``lead`` or ``diff`` by ``k`` periods; missing where that period has no row."""
    if not isinstance(k, Integral) or np.shape(x) != (len(columns),):
        raise FormulaError(f"{name}(x, k) takes one column and a whole number of periods.")
    values = pd.Series(x).set_axis(columns.index)
    if name == "diff" and values.dtype.kind in "bu":
        values = values.astype(float)  # booleans and unsigned integers cannot go negative
    rows = clock.earlier_rows(columns.values, len(columns), -k if name == "lead" else k)
    moved = values.iloc[rows].set_axis(columns.index).where(rows >= 0)
    return values - moved if name == "diff" else moved
