"""Pointwise intervals for fitted values."""

from __future__ import annotations

from dataclasses import dataclass

from kmdstats._utils.arrays import Array
from kmdstats.formula.link import Link, outcome_scale


@dataclass(frozen=True)
class Band:
    """Right sides and their standard errors. In an index model both are those of the index."""

    centres: Array
    errors: Array
    link: Link | None = None

    def at(self, multiple: float) -> Array:
        """That ``multiple`` of the errors from the centres, on the outcome's scale.

        Transforming the ends keeps an interval within the range that the mean can have.
        """
        index = self.centres + multiple * self.errors if multiple else self.centres
        return outcome_scale(self.link, index)[0]
