"""Latitudes and longitudes, and the ways in which they are given wrongly."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataError, OptionError

LATITUDE = re.compile(r"(^|[^a-z])(lat|y$)")
LONGITUDE = re.compile(r"(^|[^a-z])(lon|lng|x$)")


def coordinate_pair(given: Any) -> list[Any]:
    """The two names or arrays in the ``coordinates`` of ``cov_kwds``."""
    if isinstance(given, pd.DataFrame):
        given = [column for _, column in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise OptionError("coordinates must be two columns, as in ['lat', 'lon'].")
    return list(given)


def require_degrees(coordinates: Array, names: list[str]) -> None:
    """Refuse (n, 2) ``coordinates`` that are not latitudes and then longitudes."""
    latitude, longitude = np.abs(coordinates).max(axis=0)
    is_named_wrongly = LONGITUDE.search(names[0].lower()) and LATITUDE.search(names[1].lower())
    if max(latitude, longitude) > 360 or min(latitude, longitude) > 90:
        raise DataError(
            f"The coordinates reach {latitude:g} and {longitude:g}, so they are not degrees. For "
            "projected ones add 'distance': 'euclidean', with the cutoff in their units; replace "
            "any code for missing values."
        )
    if latitude > 90 or is_named_wrongly:
        raise DataError(
            f"The coordinates look swapped: {names[0]!r} must be the latitude, from -90 to 90, and "
            f"{names[1]!r} the longitude. Give them in the other order."
        )
