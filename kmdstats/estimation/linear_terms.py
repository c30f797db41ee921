"""The instruments as 2SLS reads them, and how their cross-products are kept from losing any.

Cross-products take columns that agree to five digits for the same one. Dummies times a calendar
year and its square agree that closely, so they are first rewritten with the same span.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, ones_beside, side_by_side
from kmdstats._utils.split import summed
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.collinearity import vanished
from kmdstats.partialling.transform import Transform

#: A projection that leaves more than this share of an instrument's length has lost a part of it.
LOST_SHARE = 1e-9


def explained(columns: Array, transform: Transform) -> Array:
    """Which of the plain ``columns`` the ``transform`` removes."""
    return vanished(columns, transform.unweigh(transform(columns)), centred=True)


def label_probe(codes: Array) -> Array:
    """An irregular function of level ``codes``, explained only if all their dummies are."""
    return np.sin((codes + 1.0) ** 2)


def _by_cells(labels: list[Cells]) -> list[list[Cells]]:
    """The ``labels`` in groups that have the same cells."""
    groups: list[list[Cells]] = []
    for cells in labels:
        for group in groups:
            if group[0].count == cells.count and np.array_equal(group[0].codes, cells.codes):
                group.append(cells)
                break
        else:
            groups.append([cells])
    return groups


def _merged(group: list[Cells], transform: Transform) -> Cells:
    """One label for a ``group`` with the same cells, whose columns are orthogonal in each."""
    cells = group[0]
    slopes = [each.varying for each in group if each.varying is not None]
    if not slopes:
        return cells
    ones = ones_beside(slopes[0])
    has_dummies = len(slopes) < len(group)
    # Slopes may also be centred within cells whose dummies are controls or effects.
    is_absorbed = not has_dummies and explained(label_probe(cells.codes[:, None]), transform)[0]
    varying = side_by_side([ones, *slopes] if has_dummies or is_absorbed else slopes)
    orthogonal = replace(cells, varying=varying).orthogonalised(ones[:, 0])[0]
    return replace(cells, varying=orthogonal[:, 1:] if is_absorbed else orthogonal)


@dataclass(frozen=True)
class LinearTerms:
    """The conditioning terms: (n, d) ``numbers``, and labels as cells."""

    numbers: Array
    labels: list[Cells]

    @property
    def widest_first(self) -> list[Cells]:
        return sorted(self.labels, key=lambda cells: -cells.width)

    @property
    def slopes(self) -> list[Array]:
        """The variables that multiply dummies."""
        return [cells.varying for cells in self.labels if cells.varying is not None]

    @property
    def dense_columns(self) -> Array:
        """The numbers, and what the labels' columns add up to: a constant, or the slopes.

        Those sums come close to the numbers if a variable lies far from zero.
        """
        slopes = self.slopes
        columns = side_by_side([self.numbers, *slopes]) if slopes else self.numbers
        if len(slopes) == len(self.labels) or not columns.shape[1]:
            return columns
        if summed(ColumnSummary.of, columns).constant.any():
            return columns
        return side_by_side([ones_beside(columns), columns])

    def orthogonal_in_cells(self, transform: Transform) -> LinearTerms:
        """With the same span after the ``transform``, and no slope near another in any cell."""
        return replace(self, labels=[_merged(group, transform) for group in _by_cells(self.labels)])

    def are_missed(self, transform: Transform, project: Callable[[Array], Array]) -> bool:
        """Whether some transformed instrument lies outside the span on which they ``project``.

        A random combination of each label's columns stands for all of them.
        """
        rng = np.random.default_rng(0)
        probes = [self.numbers]
        for cells in self.labels:
            draws = cells.on_rows(rng.standard_normal(cells.count))[:, None]
            probes.append(draws if cells.varying is None else draws * cells.varying)
        columns = side_by_side(probes)
        net = transform(columns)
        left = column_norms(net - project(net))
        return bool((left > LOST_SHARE * column_norms(transform.weigh(columns))).any())
