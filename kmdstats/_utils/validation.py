"""Checks on single options, each with an error that says what is allowed."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from kmdstats.errors import OptionError, suggestion


def choice(value: Any, option: str, choices: Sequence[str]) -> str:
    """One of ``choices``, in any case."""
    for candidate in choices:
        if isinstance(value, str) and value.lower() == candidate.lower():
            return candidate
    raise OptionError(f"{option} cannot be {value!r}. {suggestion(value, choices)}")


def whole_number(value: Any, option: str, least: int) -> int:
    """An integer of at ``least`` that size."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(value: Any, option: str) -> bool:
    """True or False, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def level(alpha: Any) -> float:
    """A significance level."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise OptionError(
            f"alpha must lie between 0 and 1, not {alpha!r}. For a 95% interval use alpha=0.05."
        )
    return float(alpha)
