"""The errors and warnings that users see, one class a cause."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType


class KMDError(ValueError):
    """Base of every error that a user's input can cause."""


class FormulaError(KMDError):
    """A formula or restriction cannot be read or evaluated."""


class DataError(KMDError):
    """The data cannot be used as they stand."""


class OptionError(KMDError):
    """An option is unknown or has an invalid value."""


class IdentificationError(KMDError):
    """The data do not determine some parameter."""


class UnsupportedError(KMDError):
    """No valid procedure is available for this combination of options."""


class NoDataError(UnsupportedError, AttributeError):
    """The rows are not at hand. As an AttributeError, it lets table packages pass over it."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} needs the rows in memory, which a Dask fit never holds and "
            "remove_data discards. Fit a pandas data frame, and save it with its data."
        )


class StorageError(KMDError):
    """A saved result cannot be written or read."""


class KMDWarning(UserWarning):
    """Base of every warning of the package."""


class DataWarning(KMDWarning):
    """Part of the input was ignored or looks unintended."""


class ConvergenceWarning(KMDWarning):
    """The estimate is not a clear interior minimum of the objective."""


class WeakInstrumentWarning(KMDWarning):
    """The conditioning variables say little about an endogenous regressor."""


class InferenceWarning(KMDWarning):
    """Standard errors or p-values are unreliable in this sample."""


class ApproximationWarning(KMDWarning):
    """A truncated kernel stands in for the one that was asked for."""


_IS_QUIET = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Raise no warning, for fits whose caveats a table names."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


def warn(message: str, category: type[KMDWarning]) -> None:
    """Warn at the line of the user's code that called into the package."""
    if _IS_QUIET.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[object], limit: int = 6) -> str:
    """Quote the first few values for a message."""
    shown = [repr(str(value)) for value in values]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists the choices."""
    by_lower_case = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    if not by_lower_case:
        return "There is none to choose from."
    return f"Choose from {listing(by_lower_case.values(), 12)}."


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}. Install kmdstats with its {extra!r} extra: "
            f'in a clone, pip install ".[{extra}]".'
        ) from error
