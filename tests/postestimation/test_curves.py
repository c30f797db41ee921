"""The smoothed residual and its band."""

import numpy as np
import pytest
import reference as ref
from comparing import clustered
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from kmdstats import kmd


@pytest.mark.parametrize("groups", [None, "firm"])
def test_misfit_band_is_that_of_a_linear_map_of_the_outcome(data, groups):
    res = kmd("y ~ x | z", data, controls="w", weights="wt").fit(
        **(clustered(groups) if groups else {})
    )
    panel = Figure().subplots()
    res.plot_misfit("z", ax=panel)
    grid, means = panel.lines[0].get_data()

    X, W, weights = ref.ones_and(data, "w", "x"), ref.ones_and(data, "w"), data.wt.to_numpy()
    M = np.eye(300) - W @ np.linalg.solve(W.T * weights @ W, W.T * weights)
    A = weights[:, None] * np.c_[W, M @ ref.gram(data.z) @ (weights * (M @ data.x))]
    to_residuals = np.eye(300) - X @ np.linalg.solve(A.T @ X, A.T)
    spread = min(data.z.std(ddof=0), np.subtract(*data.z.quantile([0.75, 0.25])) / 1.35)
    window = weights * np.exp(
        -0.5 * ((data.z.to_numpy() - grid[:, None]) / (spread * 300**-0.2)) ** 2
    )
    smoother = window / window.sum(axis=1, keepdims=True) @ to_residuals
    assert_allclose(means, smoother @ data.y, atol=1e-10)

    scores = smoother * (to_residuals @ data.y.to_numpy())
    scores = scores @ np.eye(50)[data.firm] if groups else scores
    corners = panel.collections[0].get_paths()[0].vertices
    widths = [np.ptp(corners[corners[:, 0] == point, 1]) for point in grid]
    assert_allclose(widths, 2 * 1.959964 * np.linalg.norm(scores, axis=1), rtol=1e-6)
