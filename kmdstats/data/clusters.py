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
    """Return the variables whose combinations are the clusters, by name.

    ``groups`` is an array, a MultiIndex, one of the ``known`` column names, or names joined as
    in "a:b". Each value returned is a column name or an array.
    """
    if isinstance(groups, pd.MultiIndex):
        return {f"groups[{j}]": groups.get_level_values(j) for j in range(groups.nlevels)}
    if not isinstance(groups, str):
        return {"groups": groups}
    if groups in known:
        return {groups: groups}
    ways = re.split(r"\s*[+,]\s*", groups)
    if len(ways) > 1:
        raise DataError(
            f"The data have no column {groups!r}. For two-way clusters pass {ways}; for one "
            f"cluster a combination, {':'.join(ways)!r}."
        )
    # patsy writes a combination with ":", fixest with "^" and Stata with "#".
    names = [name.strip() for name in re.split("[:^#]", groups)]
    return {name: name for name in names}


def require_identifiers(column: Column, name: str) -> None:
    if n_missing := int(missing_rows(column).sum()):
        raise DataError(
            f"The cluster identifier {name!r} is missing in {n_missing:,} of the rows used. Drop "
            "those rows from the data, or give them an identifier."
        )


def cluster_codes(parts: Sequence[tuple[str, Column]]) -> tuple[Array, list[str]]:
    """Return the (n,) clusters, numbered from 0 in order of appearance, and cautions on labels.

    ``parts`` are the named columns whose combinations are the clusters.
    """
    codes: Any = 0
    cautions: list[str] = []
    for name, column in parts:
        require_identifiers(column, name)
        cautions += doubts(column, name)
        part_codes, levels = levels_of(column)
        codes = pd.factorize(codes * len(levels) + part_codes.astype("int64"))[0]
    return codes, cautions


def require_clusters(count: int) -> None:
    if count < 2:
        raise DataError("All rows are in one cluster. Clustered errors need many; check groups.")
