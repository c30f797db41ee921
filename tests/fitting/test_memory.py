"""What a fit remembers changes no later answer, and goes as soon as the result does."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest
from comparing import clustered
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats._utils.caching import remember_last
from kmdstats.fitting.estimators import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.errors.KMDWarning")
MODELS = {
    "controls": ("y ~ x | z + z2", {"controls": "w"}, {}),
    "panel": (
        "y ~ x | z + z2",
        {"controls": "w", "absorb": "firm", "weights": "wt"},
        clustered("year"),
    ),
    "dummies": ("y ~ x | z + C(firm)", {"controls": "w"}, {}),
    "counts": ("I(ye**2) ~ x | z + z2", {"controls": "w", "family": "poisson"}, {}),
}


@pytest.fixture
def without_cycle_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("without_cycle_collector")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("estimator", ["kmd", "efficient", "2sls"])
def test_the_rows_are_freed_with_the_result(data, name, estimator):
    formula, options, covariance = MODELS[name]
    res = kmd(formula, data, **options).fit(estimator=estimator, **covariance)
    for report in (res, res.first_stage(), res.compare()):
        report.summary()
    dataset = res._fit.task.dataset
    held = [weakref.ref(each) for each in (dataset, dataset.transform.annihilator.leading)]
    del res, report, dataset
    assert [each() is None for each in held] == [True, True]


@pytest.mark.parametrize("name", ["controls", "panel", "dummies"])
def test_a_model_that_has_served_other_fits_gives_what_a_new_one_does(data, name):
    formula, options, covariance = MODELS[name]
    used = kmd(formula, data, **options)
    for estimator in ESTIMATORS:
        for kind in (clustered("firm"), {"cov_type": "HC3"}):
            if estimator != "gmm":
                used.fit(estimator=estimator, **kind).first_stage()
    for estimator in ("kmd", "efficient", "2sls"):
        again = used.fit(estimator=estimator, **covariance)
        fresh = kmd(formula, data, **options).fit(estimator=estimator, **covariance)
        assert_allclose(again.params, fresh.params, rtol=1e-9)
        assert_allclose(again.cov_params(), fresh.cov_params(), rtol=1e-8)
        assert_allclose(again.strength, fresh.strength, rtol=1e-8)
        assert again.spec_test().statistic == pytest.approx(fresh.spec_test().statistic, rel=1e-8)


def test_a_first_stage_does_not_keep_the_rows(data):
    res = kmd("y ~ x | z + z2", data, controls="w").fit()
    dataset = weakref.ref(res._fit.task.dataset)
    stage = res.first_stage()
    del res
    gc.collect()
    assert dataset() is None
    assert len(stage.plot().axes) == 2


def test_a_sensitivity_table_does_not_keep_its_kernels(make_data):
    res = kmd("y ~ x | z + z2", make_data(1_000), controls="w").fit()
    tracemalloc.start()
    res.sensitivity(kernels=["laplace"], bandwidths=[2])
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 8 * 1_000**2 / 2


def test_only_the_last_result_is_remembered_and_only_for_the_same_objects():
    class Owner:
        calls = 0

        @remember_last
        def total(self, *arrays):
            self.calls += 1
            return sum(each.sum() for each in arrays)

    owner = Owner()
    ones = np.ones(3)
    asked = [(ones,), (ones,), (ones, ones), (ones.copy(),), (ones,)]
    assert [(owner.total(*each), owner.calls) for each in asked] == [
        (3, 1),
        (3, 1),
        (6, 2),
        (3, 3),
        (3, 4),
    ]
