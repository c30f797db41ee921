"""Clusters, from the names or values that the user gives as ``groups``."""

from __future__ import annotations

import re
from collections.abc import Container, Sequence
from typing import Any

import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, missing_rows
from kmdstats.data.labels import doubts, levels_of
from kmdstats.errors import DataError


def cluster_parts(groups: Any, known: Container[Any]) -> dict[str, Any]:
    """The variables whose cells are the clusters: one, those of "a:b", or a MultiIndex's."""
    if isinstance(groups, pd.MultiIndex):
        return {f"groups[{j}]": groups.get_level_values(j) for j in range(groups.nlevels)}
    if not isinstance(groups, str):
        return {"groups": groups}
    names = [groups] if groups in known else [name.strip() for name in re.split("[:^#]", groups)]
    if groups not in known and len(ways := re.split(r"\s*[+,]\s*", groups)) > 1:
        raise DataError(
            f"The data have no column {groups!r}. For two-way clusters pass {ways}; for one "
            f"cluster a combination, {':'.join(ways)!r}."
        )
    return {name: name for name in names}


def require_identifiers(column: Column, name: str) -> None:
    if gaps := int(missing_rows(column).sum()):
        raise DataError(
            f"The cluster identifier {name!r} is missing in {gaps:,} of the rows used. Drop those "
            "rows from the data, or give them an identifier."
        )


def cluster_codes(parts: Sequence[tuple[str, Column]]) -> tuple[Array, list[str]]:
    """Clusters numbered from 0 in order of appearance, and any doubts about their labels."""
    codes: Any = 0
    found: list[str] = []
    for name, column in parts:
        require_identifiers(column, name)
        found += doubts(column, name)
        own, levels = levels_of(column)
        codes = pd.factorize(codes * len(levels) + own.astype("int64"))[0]
    return codes, found


def require_clusters(count: int) -> None:
    if count < 2:
        raise DataError("All rows are in one cluster. Clustered errors need many; check groups.")
