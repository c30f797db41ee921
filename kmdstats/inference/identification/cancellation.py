"""Whether a first stage's scores cancel within clusters, which makes a clustered F far too large.

Let a be an instrument, aᵍ its part in cluster g, and M the annihilator of the first stage. With
residuals v = Me, the cluster's score is aᵍ′Me. For independent e, the clustered variance thus has a
mean of Σ aᵍ′Maᵍ / a′a times the true one. That share is near one in a sound design. It is zero if
each aᵍ is itself an instrument, as where the instrument varies in one cluster alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kmdstats._utils.arrays import Array, column_dots, renumbered, row_dots
from kmdstats._utils.split import by_rows
from kmdstats.estimation.dependence.base import Dependence, Independent

#: The share is sought only where the clustered variance is under this part of that for independent
#: rows, since otherwise it has done little harm.
SUSPECT_RATIO = 0.5
#: Under this share, the F is on average over four times too large.
LEAST_SHARE = 0.25
#: Clusters are merged into this many groups, which lowers a sound share by about an eighth.
GROUPS = 8


def _parts(instrument: Array, codes: Array) -> Array:
    """The (n, q × `GROUPS`) parts of an (n, q) ``instrument`` in each group of clusters."""
    # Dealing the clusters out by their weight keeps apart those in which the instrument varies.
    places = renumbered(codes)[1]
    ranks = np.bincount(places, row_dots(instrument, instrument)).argsort().argsort()
    groups = (ranks[places] + codes.min()) % GROUPS  # blocks of split rows start at other groups
    is_in_group = groups[:, None] == np.arange(GROUPS)
    return np.hstack([column[:, None] * is_in_group for column in instrument.T])


def _cancels(
    instrument: Array, scores: Array, residuals_of: Callable[[Array], Array], way: Dependence
) -> bool:
    if way.covariance(scores)[0, 0] >= SUSPECT_RATIO * column_dots(scores, scores)[0]:
        return False
    if way.clusters == [2]:  # the two scores add up to zero, which leaves one draw
        return True
    width = GROUPS * instrument.shape[1]
    parts = by_rows(_parts, instrument, way.cluster_codes[0], width=width)
    left = residuals_of(parts)
    return bool(column_dots(left, left).sum() < LEAST_SHARE * column_dots(parts, parts).sum())


def without_cancelling(
    instrument: Array, noise: Array, residuals_of: Callable[[Array], Array], dependence: Dependence
) -> Dependence:
    """The ``dependence`` itself, or what is left without the clusterings in which scores cancel.

    ``instrument`` is the (n, q) a, ``noise`` the first stage's v, and ``residuals_of`` is M.
    """
    if not dependence.clusters:
        return dependence
    scores = row_dots(instrument, noise)[:, None]
    ways = [way for sign, way in dependence.signed_parts if sign > 0]
    sound = [way for way in ways if not _cancels(instrument, scores, residuals_of, way)]
    if len(sound) == len(ways):
        return dependence
    return sound[0] if sound else Independent(dependence.n)
