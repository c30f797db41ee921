"""The quick roads that large samples take give what the plain ones do."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.special import gammaln

from kmdstats import kmd
from kmdstats._utils import sparse_products
from kmdstats.errors import InferenceWarning
from kmdstats.fitting.partitioned import chunks
from kmdstats.gram import exact, grid, partialled
from kmdstats.inference.specification import corrected
from kmdstats.kernels.radial import median_distance
from kmdstats.partialling.collinearity import orthonormalise

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
OPTIONS = [
    ({}, {}),
    ({"controls": "w", "weights": "wt"}, {}),
    ({"controls": "w", "weights": "wt"}, CLUSTERED),
    ({"controls": "w", "absorb": "year + g"}, {}),
    ({"absorb": "year"}, CLUSTERED),
]


def assert_alike(found, expected):
    assert_allclose((found.params - expected.params) / expected.bse, 0, atol=1e-3)
    assert_allclose([*found.bse, *found.strength], [*expected.bse, *expected.strength], rtol=1e-3)
    pvalues = [res.spec_test("spectral", n_boot=1).pvalue for res in (found, expected)]
    assert pvalues[0] == pytest.approx(pvalues[1], abs=1e-3)


@pytest.mark.parametrize(("model", "fit"), OPTIONS)
@pytest.mark.parametrize("formula", ["y + y2 ~ x | z + z2", "I(y + z**2) ~ x | z"])
def test_the_grid(make_data, monkeypatch, formula, model, fit):
    data = make_data(40_000)
    found = kmd(formula, data, **model).fit(**fit)
    assert hasattr(found._fit.task.kernel_minimum.backend.gram, "spread")
    found.spec_test("spectral", n_boot=1)
    monkeypatch.setattr(grid, "FEWEST_ROWS", np.inf)
    assert_alike(found, kmd(formula, data, **model).fit(**fit))


@pytest.mark.parametrize(("model", "fit"), OPTIONS[:3])
def test_chunks(make_data, monkeypatch, model, fit):
    data = make_data(6_000)
    data.loc[::7, "x"] = np.nan
    expected = kmd("y ~ x | z + z2", data, **model).fit(**fit)
    monkeypatch.setattr(chunks, "FEWEST_ROWS", 0)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 1_000)
    found = kmd("y ~ x | z + z2", data, **model).fit(**fit)
    assert found._fit.task.saved and "Dropped:             858" in str(found.summary())
    assert_alike(pickle.loads(pickle.dumps(found)), expected)
    assert_allclose(found.effective_clusters, expected.effective_clusters, rtol=1e-3)
    assert_allclose(found.efficient().params, expected.efficient().params)


@pytest.mark.parametrize(("model", "fit"), OPTIONS)
@pytest.mark.parametrize(("signs", "tolerance"), [(8_000, 0.005), (10, 0.04)])
def test_the_corrected_test_through_features(make_data, monkeypatch, model, fit, signs, tolerance):
    res = kmd("y + y2 ~ x | z + z2", make_data(3_000), **model).fit(**fit)
    monkeypatch.setattr(corrected, "MOST_SIGNS", signs)
    found = res.spec_test(n_boot=1_999)
    monkeypatch.setattr(corrected, "FEWEST_ROWS", np.inf)
    expected = res.spec_test(n_boot=1_999)
    assert found.statistic == pytest.approx(expected.statistic, abs=1e-9)
    assert found.pvalue == pytest.approx(expected.pvalue, abs=tolerance)


@pytest.mark.parametrize("statistic", ["V", "U"])
def test_the_diagonal_through_a_sketch(make_data, statistic):
    found, expected = (
        kmd("y ~ x | z + z2", make_data(1_500), controls="w", weights="wt", **options).fit(
            statistic=statistic
        )
        for options in ({}, {"approximation": "none"})
    )
    assert found._fit.task.tested.problem.gram.has_sketch
    assert_allclose([*found.params, *found.bse], [*expected.params, *expected.bse], rtol=1e-8)
    assert_allclose(found.strength, expected.strength, rtol=1e-6)


@pytest.mark.parametrize("digits", [0, 1, 9])
def test_the_median_is_exact(digits):
    points = np.random.default_rng(0).standard_t(3, (1_500, 2)).round(digits)
    distances = pdist(points)
    assert median_distance(points) == pytest.approx(np.median(distances[distances > 0]), rel=1e-14)


@pytest.mark.parametrize("gap", [1, 1e-3, 1e-9])
def test_tall_columns_are_orthonormalised_to_rounding(gap):
    columns = np.random.default_rng(0).standard_normal((9_000, 3)) * [1, gap, 1e8]
    columns[:, 1] += columns[:, 0]
    basis, triangle = orthonormalise(columns)
    assert_allclose(basis.T @ basis, np.eye(3), atol=1e-13)
    assert_allclose(basis @ triangle / [1, 1, 1e8], columns / [1, 1, 1e8], atol=1e-12)


@pytest.mark.parametrize("absorb", ["firm", "firm + year", "firm[w] + year + g", "year + worker"])
@pytest.mark.parametrize("weights", [None, "wt"])
def test_levels_found_on_demand(make_data, monkeypatch, absorb, weights):
    data = make_data(24_000).assign(state=lambda d: d.index % 25, worker=lambda d: d.index % 77)
    data["firm"] = data.index % 500

    def fitted():
        model = kmd("y ~ x | z", data, controls="z2", absorb=absorb, weights=weights)
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "state"})
        mean = res._fit.task.tested.sampled_null_mean
        return [*res.strength, mean, res.spec_test("spectral", n_boot=1).pvalue]

    expected = fitted()
    monkeypatch.setattr(partialled, "MANY_LEVELS", 0)
    assert_allclose(fitted(), expected, rtol=1e-7)


def test_sparse_products_in_blocks():
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(sparse.random(60_000, 40, 0.2, random_state=rng))
    tall, short, codes = rng.random((60_000, 5)), rng.random((40, 5)), rng.integers(7, size=60_000)
    assert_allclose(sparse_products.times(matrix, short), matrix @ short)
    assert_allclose(sparse_products.transposed_times(matrix, tall), matrix.T @ tall)
    expected = np.vstack([tall[codes == g].T @ matrix[codes == g] for g in range(7)])
    assert_allclose(sparse_products.by_cluster(matrix, codes, tall), expected)
    assert_allclose(sparse_products.cluster_adder(codes, tall) @ matrix.toarray(), expected)


def little_left(case, n):
    """Models whose parameters or effects use up nearly all of the kernel."""
    rng = np.random.default_rng(0)
    z, (u, v), c = rng.uniform(-2, 2, n), rng.normal(size=(2, n)), rng.integers(4, size=n)
    data = {
        "y": z + 2 * u + v,
        "x": z + u + v,
        "z": z,
        "c": c,
        "far": z + 1_000 * c,
        "q": z // 0.34,
    }
    formula, options = {
        "spline": ("I(z + u) ~ bs(z, df=11) | z", {}),
        "bins": ("I(z + u) ~ C(q) | z", {}),
        "wide": ("y ~ x + I(x**2) | z", {"bandwidth": 30}),
        "within": ("y ~ x | far", {"absorb": "c"}),
    }[case]
    return kmd(formula, data | {"u": u}, **options).fit()


@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
@pytest.mark.parametrize("n", [1_500, 21_000])
@pytest.mark.parametrize("case", ["spline", "bins", "wide", "within"])
def test_no_shortcut_where_little_of_the_kernel_is_left(monkeypatch, case, n):
    def numbers():
        res = little_left(case, n)
        return [*res.params, res.spec_test().pvalue, res.spec_test("spectral").pvalue]

    found = numbers()
    monkeypatch.setattr(grid, "FEWEST_ROWS", np.inf)
    monkeypatch.setattr(exact, "SKETCH_ROWS", np.inf)
    assert_allclose(found, numbers(), atol=1e-4)  # the low rank may be refined along another path


@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
def test_nor_in_chunks(monkeypatch):
    expected = little_left("wide", 21_000)
    monkeypatch.setattr(chunks, "FEWEST_ROWS", 0)
    found = little_left("wide", 21_000)
    assert found._fit.task.saved and not found._fit.task.saved.takes_shortcuts
    assert found.spec_test().pvalue == pytest.approx(
        expected.spec_test("spectral").pvalue, abs=0.01
    )


def test_a_kernel_too_smooth_for_the_regressors_is_warned_about():
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, 1_000)
    with pytest.warns(InferenceWarning, match="Kernel too smooth"):
        kmd("y ~ bs(z, df=15) | z", {"y": z + rng.normal(size=1_000), "z": z}).fit()


@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_wiggly_first_stage_stays_within_a_thousandth_of_an_error(seed):
    z, v, e = np.random.default_rng(seed).standard_normal((3, 20_100))
    x = np.sin(6 * z) + v
    y = x + 0.5 * v + e
    res = kmd("y ~ x | z", {"y": y, "x": x, "z": z}).fit()
    # exp(−(s − t)²) = exp(−s²) exp(−t²) Σ (2st)ᵏ / k!, which gives the exact kernel a factor.
    s, k = (z - z.mean())[:, None] / z.std(ddof=1) / res.bandwidth, np.arange(150)
    factor = np.exp(k * np.log(2**0.5 * abs(s)) - s**2 - gammaln(k + 1) / 2) * np.sign(s) ** k
    X = np.c_[np.ones(len(x)), x]
    instruments = factor @ (factor.T @ X)
    exact = np.linalg.solve(instruments.T @ X, instruments.T @ y)[1]
    assert abs(res.params.x - exact) < 1e-3 * res.bse.x


def test_three_instruments_need_no_second_factor():
    *instruments, u, v = np.random.default_rng(0).normal(size=(5, 8_000))
    x = instruments[0] + u / 2 + v
    data = dict(zip("abc", instruments)) | {"x": x, "y": x + u}
    auto = kmd("y ~ x | a + b + c", data).fit()
    exact = kmd("y ~ x | a + b + c", data, approximation="none").fit()
    assert auto.rank < 300
    assert ((auto.params - exact.params).abs() < 1e-4 * exact.bse).all()
