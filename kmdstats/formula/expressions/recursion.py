"""Read very long formulas, although patsy and ``ast`` recurse once for each operator."""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from kmdstats.errors import FormulaError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: Five frames for each of the 5,000 terms that a formula may have.
DEEP_LIMIT = 25_000
# The limit belongs to the whole process, so one thread reads at a time.
_READING = threading.RLock()


def recursing_deeply(read: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap ``read``, which must have no side effects, so that it copes with thousands of terms.

    Python's recursion limit is touched only if ``read`` has run into it, and is then put back.
    """

    @functools.wraps(read)
    def with_retry(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _READING:
            try:
                return read(*args, **keywords)
            except RecursionError:
                limit = sys.getrecursionlimit()
            sys.setrecursionlimit(max(limit, DEEP_LIMIT))
            try:
                return read(*args, **keywords)
            except RecursionError:
                raise FormulaError(
                    "The formula is too long to read. Combine some of its terms in the data."
                ) from None
            finally:
                sys.setrecursionlimit(limit)

    return with_retry
