"""Keep a costly result for the next call, without keeping every result."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def remember_last(method: Method) -> Method:
    """Keep the latest result on the first argument, and return it while the others are the same.

    Arguments are compared by identity, so arrays serve, but must not be changed in between. The
    result goes when its owner does, which `functools.lru_cache` would not allow.
    """
    key = f"_last_{method.__name__}"

    @wraps(method)
    def remembering(owner: Any, *arguments: Any) -> Any:
        last = vars(owner).pop(key, None)
        if last is None or not _are_same(last[0], arguments):
            last = None  # frees the old result before the new one is made
            last = (arguments, method(owner, *arguments))
        vars(owner)[key] = last
        return last[1]

    return cast(Method, remembering)


def _are_same(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))
