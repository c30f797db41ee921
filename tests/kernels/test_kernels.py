"""Each kernel against its formula."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from kmdstats import kernels, kmd


@pytest.mark.parametrize(
    "name", ["laplace", "matern", "indicator", "callable", "product", "categorical"]
)
def test_kernels(data, name):
    Z = ((data[["z", "z2"]] - data[["z", "z2"]].mean()) / data[["z", "z2"]].std()).to_numpy()
    d = np.sqrt(-np.log(ref.gram(Z)))
    below = (Z[:, None] <= Z).all(axis=2) * 1.0
    kernel, more, K = {
        "laplace": (name, "", np.exp(-d)),
        "matern": (name, "", (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d)),
        "indicator": (name, "", below @ below.T),
        "callable": (lambda A, B: (1 + A @ B.T) ** 2, "", (1 + Z @ Z.T) ** 2),
        "product": (
            kernels.Gaussian(columns=["z"]) * kernels.Gaussian(),
            "",
            ref.gram(data.z) * ref.gram(data.z2),
        ),
        "categorical": (
            "gaussian",
            " + g",
            ref.gram(Z) * np.where(data.g.to_numpy(str)[:, None] == data.g.to_numpy(str), 1, 0.5),
        ),
    }[name]
    res = kmd("y ~ x | z + z2" + more, data, kernel=kernel).fit()
    assert_allclose(res.params, ref.fit(data.y, ref.ones_and(data, "x"), K)[0], rtol=1e-7)


def test_distance_kernel_is_the_martingale_difference_divergence(data):
    res, D = kmd("y ~ x | z", data, kernel="distance").fit(), cdist(data[["z"]], data[["z"]])
    x, y = data.x - data.x.mean(), data.y - data.y.mean()
    assert res.params["x"] == pytest.approx(x @ D @ y / (x @ D @ x))
    assert res.resid.mean() == pytest.approx(0, abs=1e-10)
