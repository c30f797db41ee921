"""What tests of several parts compare."""

from numpy.testing import assert_allclose


def assert_same_fit(found, expected, rtol=1e-6):
    """Equal rows, estimates and errors, whatever the parameters are called."""
    assert found.nobs == expected.nobs
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=rtol)


def clustered(groups, **more):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, **more}}


def linearmodels_options(data, kind):
    """The options of ``fit`` for one covariance, here and in linearmodels."""
    return {
        "HC0": ({}, {"cov_type": "robust"}),
        "HC1": ({"cov_type": "HC1"}, {"cov_type": "robust", "debiased": True}),
        "cluster": (
            {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
            {"cov_type": "clustered", "clusters": data.firm, "debiased": True},
        ),
        "two-way": (
            {
                "cov_type": "cluster",
                "cov_kwds": {"groups": ["firm", "year"], "use_correction": False},
            },
            {"cov_type": "clustered", "clusters": data[["firm", "year"]]},
        ),
        "HAC": (
            {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}},
            {"cov_type": "kernel", "bandwidth": 4},
        ),
    }[kind]
