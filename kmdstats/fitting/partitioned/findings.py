"""What passes over partitions find, from whichever source they come."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced
from kmdstats.data.clusters import require_clusters
from kmdstats.estimation.accuracy import allows_shortcuts, until_accurate
from kmdstats.estimation.dependence.base import Meat
from kmdstats.fitting.partitioned.partition import Passes
from kmdstats.fitting.partitioned.solve import Projection, Scored
from kmdstats.fitting.solution import Solution, kernel_record
from kmdstats.fitting.source import Findings
from kmdstats.gram.backend import POOL_ROWS, affordable_rank, edge_rows
from kmdstats.gram.lowrank import Landmarks
from kmdstats.gram.refinement import Attempt
from kmdstats.inference.covariances.sandwich import influence_map
from kmdstats.kernels.space import Space
from kmdstats.options import ModelOptions

SUPPORTED = {
    "approximation='auto'",
    "approximation='lowrank'",
    "estimator='kmd'",
    "statistic='V'",
    "cov_type='HC0'",
    "cov_type='HC1'",
    "cov_type='cluster'",
}


def _first_projection(
    passes: Passes, space: Space, edges: Array, options: ModelOptions
) -> Projection:
    kernel_map = space.fit(options.kernel, options.standardize)
    points = kernel_map.embed(space.values)
    even = points[evenly_spaced(len(points), POOL_ROWS)]
    pool = np.concatenate([even, points[edge_rows(points)], kernel_map.embed(edges)])
    if options.rank:
        landmarks = Landmarks.choose(kernel_map.kernel, pool, 0, options.rank)[0]
        return Projection(passes, space, kernel_map, landmarks, None)
    attempt = Attempt.of(kernel_map.kernel, pool, affordable_rank(space.summary.count))
    return Projection(passes, space, kernel_map, attempt.landmarks, attempt)


def findings_in_passes(
    passes: Passes, space: Space, edges: Array, options: ModelOptions, groups: list[str]
) -> tuple[Findings, Projection]:
    """KMD, for the ``space`` of an even sample of the rows and the extreme rows ``edges``.

    What is dropped, weighted or doubtful is for the source to fill in.
    """
    roots, n = options.equation_roots(passes.specification.labels), space.summary.count
    scored, projection, accurate = until_accurate(
        _first_projection(passes, space, edges, options),
        lambda projection: Scored(projection, roots, groups, n),
        lambda scored: bool(options.rank) or scored.is_accurate(),
        lambda scored: allows_shortcuts(scored.estimate, scored.null_mean),
    )
    clusters, estimate = [scored.clusters] * bool(groups), scored.estimate
    for count in clusters:
        require_clusters(count)
    rank, share = projection.landmarks.rank, projection.sums[1]
    kernel = kernel_record(space, projection.kernel_map, rank, share, not accurate)
    findings = Findings(
        Solution(
            "KMD", estimate, scored.strength(clusters), {}, estimate.quadratic_form / n**2, kernel
        ),
        influence_map(estimate),
        [Meat(scored.meat, *clusters)],
        n,
        {},
        False,
        clusters,
        [],
        scored.shares.effective,
        test=scored.test(),
    )
    return findings, projection
