"""The blocked and in-place routes of large data equal the dense formulas."""

from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import fractional_matrix_power

from kmdstats._utils import parallel, sparse_products
from kmdstats.estimation.dependence import clustered
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.projection import span_in_place
from kmdstats.gram import cholesky
from kmdstats.kernels import Gaussian
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.collinearity import orthonormalise
from kmdstats.partialling.effects import FixedEffects
from kmdstats.partialling.transform import Transform

N = 600


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sparse_products, "THREADED_PRODUCTS", 0)
    monkeypatch.setattr(parallel, "BLOCK_ENTRIES", 0)
    monkeypatch.setattr(parallel, "MIN_BLOCK_ROWS", 70)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("width", [1, 3, 20])
@pytest.mark.parametrize("order", "CF")
def test_an_annihilator_in_parts(rng, width, order):
    codes = [rng.permutation(N) % count for count in (40, 7)]
    roots = rng.uniform(0.5, 2, N)
    effects = FixedEffects([Cells(each) for each in codes], roots)
    controls = rng.normal(size=(N, 6))
    basis = orthonormalise(effects.remove(controls))[0]
    M = Annihilator(basis[:, :3], effects).including(basis[:, 3:4]).including(basis[:, 4:])
    dummies = [roots[:, None] * np.eye(each.max() + 1)[each] for each in codes]
    dense = np.hstack([controls, *dummies])
    expected = np.eye(N) - dense @ np.linalg.pinv(dense, 1e-10)
    columns = np.array(rng.normal(size=(N, width)), order=order)
    before = columns.copy()
    assert_allclose(M(columns), expected @ before, atol=1e-10)
    assert_allclose(columns, before, rtol=0)
    assert_allclose(M.in_place(columns), expected @ before, atol=1e-10)
    assert_allclose(M.diagonal, expected.diagonal(), atol=1e-10)


@pytest.mark.parametrize("power", [0.5, 1.0])
def test_clusters_of_any_size_are_restored_by_their_block(rng, power):
    codes = rng.permutation(np.repeat(np.arange(10), [1, 1, 2, 5, 6, 6, 7, 40, 40, 92]))
    basis = np.linalg.qr(rng.normal(size=(len(codes), 6)))[0]
    M = Annihilator(basis[:, :4]).including(basis[:, 4:])
    residuals = M(rng.normal(size=(len(codes), 2)))
    blocks = np.eye(len(codes)) - (basis @ basis.T) * (codes == codes[:, None])
    Clustered(len(codes), codes % 3).restore(residuals, M)  # other clusters must leave no trace
    restored = Clustered(len(codes), codes)._restored(residuals, M, power)
    assert_allclose(restored, fractional_matrix_power(blocks, -power) @ residuals, atol=1e-10)


@pytest.mark.parametrize("few", [0, 10**6])
def test_cluster_totals_that_span_blocks_of_rows(rng, monkeypatch, few):
    for name, value in {"CHUNK_ENTRIES": 0, "BLOCK_ENTRIES": 0, "FEWEST_CHUNK_ROWS": 70}.items():
        monkeypatch.setattr(clustered, name, value)
    monkeypatch.setattr(clustered, "FEW_TOTALS", few)
    codes = rng.permutation(np.repeat(np.arange(6), [1, 200, 9, 70, 20, 300]))
    scores = rng.normal(size=(N, 3))
    found = Clustered(N, codes).summed(lambda sums: sums.T @ sums, scores.__getitem__, 3)
    assert_allclose(found, scores.T @ (codes == codes[:, None]) @ scores)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_span_in_place_drops_what_is_spanned(rng, is_weighted):
    codes = rng.permutation(N) % 40
    weights = rng.uniform(0.5, 2, N) if is_weighted else None
    transform = Transform.of(weights, [Cells(codes)], N)
    free = rng.normal(size=(N, 5))
    columns = np.asfortranarray(np.column_stack([np.sin(codes), free, free.sum(axis=1)]))
    net = transform(free)
    basis = span_in_place(columns, transform)
    assert_allclose(basis @ basis.T, net @ np.linalg.pinv(net), atol=1e-12)


@pytest.mark.parametrize("noise", [1.0, 1e-3, 1e-7])
def test_orthonormal_columns_in_place(rng, noise):
    columns = np.asfortranarray(rng.normal(size=(N, 1)) + noise * rng.normal(size=(N, 20)))
    basis, triangle = orthonormalise(columns.copy(order="F"), may_overwrite=True)
    assert_allclose(basis.T @ basis, np.eye(20), atol=1e-12)
    assert_allclose(basis @ triangle, columns, atol=1e-12)


@pytest.mark.parametrize("kind", ["dummies", "many dummies", "nearly full", "sparse"])
def test_cross_products_of_sparse_matrices(rng, kind):
    def make(width):
        if "dummies" in kind:
            count = width * (30 if "many" in kind else 1)
            return Cells(rng.integers(count, size=N), count=count).spread(rng.normal(size=(N, 1)))
        share = 0.6 if kind == "nearly full" else 0.05
        return sparse.csr_array(rng.normal(size=(N, width)) * (rng.random((N, width)) < share))

    first = make(12)
    second = make(5)
    products = sparse_products.cross_products(first, second)
    assert_allclose(products.toarray(), first.toarray().T @ second.toarray(), atol=1e-12)


class FourThreads:
    """Stands in for the process's BLAS libraries, of which some may have no threads at all."""

    num_threads = 4
    lib_controllers = property(lambda self: [self])

    @contextmanager
    def limit(self, limits):
        before, self.num_threads = self.num_threads, limits
        yield
        self.num_threads = before


def test_a_pivoted_factor_by_threads(rng, monkeypatch):
    monkeypatch.setattr(cholesky, "BLOCK_ROWS", 70)
    monkeypatch.setattr(parallel, "_blas", FourThreads)
    kernel = Gaussian(bandwidth=1.0)
    points = kernel.embed(rng.normal(size=(N, 2)))
    with parallel.one_blas_thread():
        factor = cholesky.pivoted_cholesky(kernel, points, 1e-12, N).factor
    assert_allclose(factor @ factor.T, kernel.evaluate(points, points), atol=1e-9)


def test_our_threads_are_kept_while_those_of_blas_are_not(monkeypatch):
    blas = FourThreads()
    monkeypatch.setattr(parallel, "_blas", lambda: blas)
    with parallel.one_blas_thread(), parallel.one_blas_thread():
        assert (blas.num_threads, parallel.thread_budget()) == (1, 4)
    assert blas.num_threads == 4
    with blas.limit(1):
        assert parallel.thread_budget() == 1
