"""Offsets: parts of the right side whose coefficient is 1."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from typing import Any

import pandas as pd

from kmdstats.data.frames import find_column, row_values
from kmdstats.errors import DataError, FormulaError
from kmdstats.formula.calls import Call, rewrite_calls
from kmdstats.formula.expressions.expression import column_code
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.specification import Specification
from kmdstats.formula.split import split_at

LOGARITHMS = ("log", "np.log", "np.log1p")


def without_offsets(text: str) -> tuple[str, tuple[str, ...]]:
    """A sum of terms less its ``offset(…)``, and the code inside each of those."""
    codes = []

    def remove(call: Call) -> str | None:
        if call.name != "offset":
            return None
        if call.place != "alone" or len(call.arguments) != 1:
            raise FormulaError(
                f"{str(call)!r} must be added as a term of its own, with one argument. Put any "
                "arithmetic inside it, as in '+ offset(-2 * w)'."
            )
        codes.append(call.arguments[0])
        return ""

    pieces: list[str] = []
    for piece in split_at(text, "+"):
        rest = rewrite_calls(piece, remove)
        if pieces and rest.lstrip().startswith("-"):
            pieces[-1] += rest  # as in "x + offset(o) - 1"
        elif rest.strip("() +"):
            pieces.append(rest)
    if not codes:
        return text, ()
    return " + ".join(pieces) or "1", tuple(codes)


def offset_factor(option: str, name: str) -> Factor:
    """The term that the option "offset" or "exposure" makes of the column ``name``."""
    code = column_code(name)
    return Factor(f"np.log({code})" if option == "exposure" else code, (name,))


def offset_column(
    option: str, given: Any, frame: pd.DataFrame, taken: Container[str]
) -> tuple[str, pd.Series]:
    """Return a name for the values ``given`` as ``option``, and the values for each row.

    New data must hold the offset under that name. A new name avoids those that are ``taken``.
    """
    values = row_values(given, frame, f"{option}=")
    if isinstance(given, str):
        return given, values
    # np.log(data.p) is still called p, so a name counts only if the values are that column's.
    for name in (values.name, option):
        column = find_column(frame, name) if isinstance(name, str) else None
        if column is not None and column.reset_index(drop=True).equals(
            values.reset_index(drop=True)
        ):
            return str(name), column
    name = option
    while name in taken or find_column(frame, name) is not None:
        name += "_"
    return name, values


def require_numbers(offset: Factor) -> None:
    """Refuse an offset that is not one column of numbers."""
    if offset.levels is not None or offset.width > 1:
        raise DataError(
            f"The offset {offset.code!r} must be one column of numbers. Convert it, as with "
            ".astype(float)."
        )


def given_offsets(offset: Any, exposure: Any) -> dict[str, Any]:
    """Those of the two options that were given, by name."""
    options = {"offset": offset, "exposure": exposure}
    return {option: given for option, given in options.items() if given is not None}


def with_exposure_caution(specification: Specification) -> Specification:
    """Add a caution unless the index is on a log scale, where an exposure multiplies the
    outcome.
    """
    outcomes = [equation.outcome or "" for equation in specification.equations]
    in_logs = all(code.partition("(")[0] in LOGARITHMS for code in outcomes)
    if in_logs or (specification.link and specification.link.family):
        return specification
    caution = (
        "exposure= adds its log to the right side, which suits family= or an outcome in logs. "
        "If the outcome is in logs, give that log as offset=; if not, use family='poisson'."
    )
    return replace(specification, cautions=(*specification.cautions, caution))
