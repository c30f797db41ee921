"""How the outcome relates to the linear index: the options family, quantile and smoothing."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, suggestion
from kmdstats.residuals.families import FAMILIES, Family, identity_mean


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


@dataclass(frozen=True)
class Link:
    """A ``family`` by name, or a ``quantile`` with any ``smoothing`` that the user chose."""

    family: str | None = None
    quantile: float | None = None
    smoothing: float | None = None

    @classmethod
    def checked(cls, family: Any, quantile: Any, smoothing: Any) -> Link | None:
        """Validate the three options. Returns None if neither a family nor a quantile is given."""
        if family is not None and quantile is not None:
            raise OptionError(
                "Give family= or quantile=, not both. For quantiles on a log scale, take the log "
                "of the outcome."
            )
        if family is not None and not (isinstance(family, str) and family.lower() in FAMILIES):
            raise OptionError(f"family cannot be {family!r}. {suggestion(family, FAMILIES)}")
        if quantile is not None and not _is_between(quantile, 0, 1):
            raise OptionError(
                f"quantile must be one number between 0 and 1, such as 0.5 for the median, not "
                f"{quantile!r:.60}. For several, use fit_quantiles."
            )
        if smoothing is not None and (quantile is None or not _is_between(smoothing, 0, np.inf)):
            raise OptionError(
                "smoothing goes with quantile=, as a positive width in the outcome's units."
            )
        if quantile is None:
            return None if family is None else cls(family.lower())
        return cls(None, float(quantile), None if smoothing is None else float(smoothing))

    @property
    def option(self) -> str:
        """As the user wrote it."""
        return f"family={self.family!r}" if self.family else "quantile="


def family_of(link: Link | None) -> Family | None:
    """The family that ``family=`` named; None for a linear or a quantile model."""
    return FAMILIES[link.family] if link is not None and link.family else None


def outcome_scale(link: Link | None, index: Array) -> tuple[Array, Array, Array]:
    """What ``index`` predicts on the outcome's scale, and the first two derivatives of that."""
    family = family_of(link)
    return identity_mean(index) if family is None else family.mean(index)
