"""Numerical derivatives, and the check of a given Jacobian."""

import numpy as np
import pytest

from kmdstats import KMD, boxcox
from kmdstats.errors import OptionError
from kmdstats.residuals.derivatives import derivative

X = np.exp(np.linspace(-2, 2, 501))


@pytest.mark.parametrize(
    ("function", "at", "expected"),
    [
        (lambda t: boxcox(X, t[0]), 0.0, np.log(X) ** 2 / 2),
        (lambda t: np.abs(X - t[0]), 1.000001, -np.sign(X - 1.000001)),
        (
            lambda t: np.sign(X - 2) * np.abs(X - 2) ** t[0],
            0.5,
            np.sign(X - 2) * np.abs(X - 2) ** 0.5 * np.log(np.abs(X - 2)),
        ),
        (lambda t: np.exp(t[0] * X * 1e8), 0.0, X * 1e8),
        (lambda t: np.exp(t[0] * X * 1e-8), 0.0, X * 1e-8),
    ],
)
def test_derivatives(function, at, expected):
    found = derivative(function, np.array([at]), 0).values
    assert np.linalg.norm(found - expected) < 1e-7 * np.linalg.norm(expected)


def test_wrong_jac_is_refused(data):
    with pytest.raises(OptionError, match="jac disagrees"):
        KMD.from_residuals(
            lambda p: data.y - p.b * data.x, data.z, {"b": 0}, jac=lambda p: data.x
        ).fit()
