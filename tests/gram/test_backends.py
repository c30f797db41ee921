"""Every back end against dense formulas."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

from kmdstats import kernels, kmd
from kmdstats._utils import parallel
from kmdstats.errors import ApproximationWarning
from kmdstats.gram import backend, exact, lowrank


@pytest.fixture(params=["dense", "tiled", "stored", "streamed"])
def options(request, monkeypatch):
    if request.param == "tiled":
        monkeypatch.setattr(backend, "DENSE_ROWS", 10)
        monkeypatch.setattr(exact, "TILE", 70)
    if request.param == "streamed":
        monkeypatch.setattr(lowrank, "STORED_ENTRIES", 0)
    return {} if request.param in ("dense", "tiled") else {"approximation": "lowrank", "rank": 200}


@pytest.mark.parametrize("tied", [False, True])
def test_back_ends_match_dense_formulas(make_data, options, tied):
    data = make_data(700).round({"z": 0, "z2": 1} if tied else {})
    res = kmd("y ~ x | z + z2", data, **options).fit()
    beta, covariance, _, statistic = ref.fit(
        data.y, ref.ones_and(data, "x"), ref.gram(data[["z", "z2"]])
    )
    assert_allclose(res.params, beta, rtol=1e-7)
    assert_allclose(res.cov_params(), covariance, rtol=1e-6)
    assert_allclose(res.spec_test("bootstrap", n_boot=9).statistic, statistic, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
def test_back_ends_agree_with_all_options_at_once(data, options, monkeypatch):
    def numbers(**more):
        formula = {
            "a": "y ~ 1 + I(x + t*z2) | z + z2",
            "b": "ye = exp(0.5 + 0.3*x + t*z2) | z + z2",
        }
        model = kmd(
            formula, data, start={"t": 0}, controls="w", absorb="firm", weights="wt", **more
        )
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
        tests = [
            res.spec_test(method, n_boot=99).pvalue
            for method in ("bootstrap", "spectral", "corrected")
        ]
        return [*res.params, *res.bse, *res.strength, *tests]

    found = numbers(**options)
    monkeypatch.undo()
    assert_allclose(found, numbers(), rtol=1e-5)


@pytest.mark.parametrize(
    "formula", ["y ~ x | z + z2", "y ~ x + g | z + g", "ye = exp(a + b*x) | z + z2"]
)
def test_auto_is_practically_exact(make_data, formula):
    data = make_data(4_200)
    data.loc[:2, "g"], data.loc[5, "z2"] = "rare", 9.0
    start = {"a": 0, "b": 0} if "=" in formula else None
    auto, full = (kmd(formula, data, start=start, approximation=a).fit() for a in ("auto", "none"))
    assert auto.rank and full.rank is None
    assert ((auto.params - full.params) / full.bse).abs().max() < 1e-3
    assert auto.spec_test(n_boot=199).pvalue == pytest.approx(
        full.spec_test(n_boot=199).pvalue, abs=0.005
    )


def test_truncation_is_announced(make_data, monkeypatch):
    monkeypatch.setattr(backend, "EXACT_ROWS", 100)
    monkeypatch.setattr(backend, "affordable_rank", lambda n: 30)
    with pytest.warns(ApproximationWarning, match="truncated to rank 30"):
        res = kmd("y ~ x | z + z2 + w", make_data(2_500)).fit()
    assert "truncated kernel of rank" in str(res.summary())


def test_threads_and_blocks_change_nothing(make_data, monkeypatch):
    def numbers():
        model = kmd("y ~ x | z + z2", make_data(9_000), controls="w", absorb="year")
        res = model.fit(cov_type="HAC", cov_kwds={"maxlags": 3})
        return [*res.params, *res.bse, *res.strength, res.spec_test("spectral").pvalue]

    expected = numbers()
    monkeypatch.setattr(lowrank, "STORED_ENTRIES", 0)
    monkeypatch.setattr(parallel, "BLOCK_ENTRIES", 1)
    monkeypatch.setattr(parallel, "BLOCKS_PER_JOB", 1)
    monkeypatch.setattr(parallel, "thread_budget", lambda: 2)
    assert_allclose(numbers(), expected, rtol=1e-6)


@pytest.mark.parametrize("threads", [1, 2])
def test_both_dense_products_give_the_quadratic_forms(data, threads, monkeypatch):
    monkeypatch.setattr(exact, "thread_budget", lambda: threads)
    K, columns = ref.gram(data[["z", "z2"]]), data[["y", "x", "w"]].to_numpy()
    assert_allclose(exact.Dense(K).quadratic(columns), np.diag(columns.T @ K @ columns), rtol=1e-12)


@pytest.mark.parametrize("width", [1, 3, 120])
@pytest.mark.parametrize("d", [1, 9])
def test_bands_stand_for_the_whole_matrix(d, width):
    rng = np.random.default_rng(0)
    values, columns = rng.normal(size=(577, d)), rng.normal(size=(577, width))
    kernel = kernels.Gaussian(bandwidth=2.0)
    gram, K = exact.held_gram(kernel, kernel.embed(values)), kernel(values, values)
    factor = gram.features().raw(slice(None))
    assert_allclose(gram.apply(columns), K @ columns, atol=1e-11)
    assert_allclose(gram.quadratic(columns), np.diag(columns.T @ K @ columns), rtol=1e-9)
    assert_allclose(gram.diagonal(), 1)
    assert_allclose(factor @ factor.T, K, atol=1e-10)
