"""What tests of several parts compare."""

from numpy.testing import assert_allclose


def assert_same_fit(found, expected, rtol=1e-6):
    """Equal rows, estimates and errors, whatever the parameters are called."""
    assert found.nobs == expected.nobs
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=rtol)


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
