"""The instruments as 2SLS reads them, and how their cross-products are kept from losing any.

Cross-products take columns that agree to five digits for the same one. Dummies times a calendar
year and its square agree that closely, so they are first rewritten with the same span.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one, ones_beside, side_by_side
from kmdstats._utils.split import summed
from kmdstats._utils.summaries import ColumnSummary
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK
from kmdstats.partialling.cells import REDUNDANT_SLOPE, Cells
from kmdstats.partialling.collinearity import vanished
from kmdstats.partialling.transform import Transform

#: A projection that leaves more than this share of an instrument's length has lost a part of it.
LOST_SHARE = 1e-9
#: The same for slopes that are orthogonal within cells, whose rounding has grown.
LOST_ORTHOGONAL_SHARE = 1e-3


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


def _merged(group: list[Cells], transform: Transform, are_rounded: bool) -> tuple[Cells, Array]:
    """One label for a ``group`` with the same cells, whose columns are orthogonal in each.

    With it come the (n, s) sums of those of its columns that could not be centred.
    """
    cells = group[0]
    ones = ones_beside(cells.codes[:, None])
    slopes = [each.varying for each in group if each.varying is not None]
    if not slopes:
        return cells, ones

    least_share = CROSS_PRODUCT_RANK if are_rounded else REDUNDANT_SLOPE

    def orthogonal(columns: list[Array]) -> Array:
        varying = side_by_side(columns)
        return replace(cells, varying=varying).orthogonalised(ones[:, 0], least_share)[0]

    if len(slopes) < len(group):  # the cells' own dummies are instruments too
        return replace(cells, varying=orthogonal([ones, *slopes])), ones
    if explained(label_probe(cells.codes[:, None]), transform)[0]:  # or controls, or effects
        return replace(cells, varying=orthogonal([ones, *slopes])[:, 1:]), ones[:, :0]
    varying = orthogonal(slopes)
    # Among the numbers, a sum that differs from them by float32 rounding would count as one more.
    return replace(cells, varying=varying), ones[:, :0] if are_rounded else varying


@dataclass(frozen=True)
class LinearTerms:
    """The conditioning terms: (n, d) ``numbers``, and labels as cells.

    It ``has_rounded_slopes`` if a label multiplies a variable that was rounded to float32.
    """

    numbers: Array
    labels: list[Cells]
    has_rounded_slopes: bool = False

    @property
    def widest_first(self) -> list[Cells]:
        return sorted(self.labels, key=lambda cells: -cells.width)

    @property
    def slopes(self) -> list[Array]:
        """The variables that multiply dummies."""
        return [cells.varying for cells in self.labels if cells.varying is not None]

    @cached_property
    def other_numbers(self) -> Array:
        """The numbers that are no `slopes`. A label spans those, and keeps more of their digits."""
        slopes = [column for columns in self.slopes for column in columns.T]
        is_slope = [any(np.array_equal(z, slope) for slope in slopes) for z in self.numbers.T]
        return self.numbers[:, ~np.array(is_slope, dtype=bool)]

    def well_conditioned(self, transform: Transform) -> LinearTerms:
        """With the same span after the ``transform``, and no slope near another in any cell.

        What a label's columns add up to, such as a constant, comes close to any number that lies
        far from zero. So it joins the numbers, which never enter cross-products.
        """
        if not self.labels or not (self.slopes or self.numbers.shape[1]):
            return self
        groups = _by_cells(self.labels)
        merged = [_merged(group, transform, self.has_rounded_slopes) for group in groups]
        sums = side_by_side([columns for _, columns in merged])
        numbers = self.numbers
        if self.slopes:
            numbers = side_by_side([sums, self.other_numbers])
        elif not summed(ColumnSummary.of, numbers).constant.any():
            numbers = side_by_side([sums[:, :1], numbers])
        return replace(self, numbers=numbers, labels=[cells for cells, _ in merged])

    def are_missed(self, transform: Transform, project: Callable[[Array], Array]) -> bool:
        """Whether some transformed instrument lies outside the span on which they ``project``.

        What a high power adds to the lower ones is a tiny share of its length, so the slopes are
        also tried in their orthogonal form.
        """
        if self._largest_share_left(transform, project) > LOST_SHARE:
            return True
        if not self.slopes:
            return False
        orthogonal = self.well_conditioned(transform)
        return orthogonal._largest_share_left(transform, project) > LOST_ORTHOGONAL_SHARE

    def _largest_share_left(self, transform: Transform, project: Callable[[Array], Array]) -> float:
        """Of any instrument's length. A random combination stands for a label's columns."""
        rng = np.random.default_rng(0)
        probes = [self.numbers]
        for cells in self.labels:
            draws = cells.on_rows(rng.standard_normal(cells.count))[:, None]
            probes.append(draws if cells.varying is None else draws * cells.varying)
        columns = side_by_side(probes)
        net = transform(columns)
        lengths = nonzero_or_one(column_norms(transform.weigh(columns)))
        return float((column_norms(net - project(net)) / lengths).max(initial=0.0))
