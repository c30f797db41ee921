"""How large a model may be. Anything larger is refused before it is built."""

from __future__ import annotations

import os

from kmdstats.errors import DataError

#: patsy's algebra takes seconds at this many terms, and its time grows with their square.
MAX_TERMS = 5_000
#: The columns of one term. Anything wider is a fixed effect, or a slip of the hand.
MAX_COLUMNS = 5_000
#: 4 GB of numbers, which any machine is allowed.
MAX_ENTRIES = 500_000_000
#: Beyond this degree, the powers of any variable are collinear in double precision.
MAX_DEGREE = 25


def affordable_entries() -> int:
    """A design may fill 4 GB, or a quarter of the machine's memory if that is more."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = 0
    return max(MAX_ENTRIES, memory // 4 // 8)  # a quarter, at eight bytes a number


def require_room_for_spline(name: str, width: int, n: int) -> None:
    """Refuse a basis of ``width`` columns on ``n`` rows that is over the limits."""
    most = min(MAX_COLUMNS, affordable_entries() // max(n, 1))
    if width > most:
        raise DataError(
            f"{name}(…) would make {width:,} columns, and on {n:,} rows the limit is {most:,}. "
            "Use a smaller df or degree, or fewer knots."
        )
