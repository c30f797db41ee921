"""Ridge regression with a prior variance for each block, chosen by marginal likelihood.

With x = Fb + e, Var e = σ² and Var b = σ²λ in each block, let A = I + √λ F′F √λ. Minus twice
the log likelihood is log det A + df · log(x′x − x′F √λ A⁻¹ √λ F′x), with σ² concentrated out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dtrtri
from scipy.optimize import OptimizeResult, minimize

from kmdstats._utils.arrays import Array, row_dots
from kmdstats._utils.parallel import one_blas_thread
from kmdstats._utils.tolerances import CROSS_PRODUCT_RANK
from kmdstats.estimation.efficient.blocks import JOINT, NUMBERS, Blocks
from kmdstats.estimation.many_dummies import DummyRidge

#: log λ starts where a block explains 8% as much as the noise, and may go from nothing to all.
LOG_VARIANCE_START = -2.5
LOG_VARIANCE_RANGE = (-20.0, 12.0)
#: A search starts again if it ends this far under log(1 / n) with a block that should grow.
FLAT_BELOW = 4.0
#: Directions of a curved block that are this much weaker than its first would get no weight.
NEGLIGIBLE_FEATURE = 1e-7
#: From this many rows, and up to this many columns, a fit drops the columns of its root that
#: together add under this share of one degree of freedom.
MANY_ROWS = 5_000
FEW_COLUMNS = 1_000
NEGLIGIBLE_DEGREES = 0.01
#: Under this size, a matrix's rounding is far less than its least eigenvalue of 1.
CHOLESKY_RANGE = 1e8
#: A first stage without noise would have an infinite likelihood.
LEAST_UNEXPLAINED = 1e-12


@dataclass(frozen=True)
class Posterior:
    """A fit with hat matrix H = F R R′ F′ for the ``root`` R, plus that of any ``dummies``.

    ``evidence`` is its log likelihood over that of no signal, and ``degrees`` is tr H.
    """

    root: Array
    evidence: float
    degrees: float
    dummies: DummyRidge | None = None

    def coefficients(self, sums: Array) -> Array:
        """b with Hx = Fb, for F′x = ``sums``."""
        coefficients = self.root @ (self.root.T @ sums)
        if self.dummies is not None:
            count = self.dummies.dummies.count
            coefficients[:count] += self.dummies.solve(sums[:count])
        return coefficients


def _rotation(kind: int, products: Array, squares: Array, n: int) -> Array:
    """Takes one block to orthogonal columns whose mean squares add up to one.

    The numeric terms are also whitened, so that no combination of them is favoured.
    """
    values, vectors = np.linalg.eigh(products)
    kept = values > CROSS_PRODUCT_RANK * squares.max(initial=0.0)
    if kind >= JOINT:
        kept &= values > NEGLIGIBLE_FEATURE * values[-1]
    if not kept.any():
        return vectors[:, kept]
    sizes = values[kept] * kept.sum() if kind == NUMBERS else values[kept].sum()
    return vectors[:, kept] * np.sqrt(n / sizes)


class Ridge:
    """Fits on the partialled ``blocks`` F, from ``products`` = F′F and ``df`` rows left.

    ``squares`` is the diagonal of F′F before partialling, against which rounding is judged.
    """

    def __init__(self, blocks: Blocks, products: Array, squares: Array, df: int) -> None:
        ends = np.cumsum(blocks.sizes)
        rotations = [
            _rotation(kind, products[np.ix_(own, own)], squares[own], blocks.dictionary.n)
            for kind, own in zip(blocks.kinds, np.split(np.arange(ends[-1]), ends[:-1]))
        ]
        self.df = df
        self._rotation = block_diag(*rotations)
        self._block = np.repeat(np.arange(len(rotations)), [each.shape[1] for each in rotations])
        self._is_linear = np.array(blocks.kinds)[self._block] < JOINT
        self._products = self._rotation.T @ products @ self._rotation

    @property
    def can_curve(self) -> bool:
        return not self._is_linear.all()

    def explained_products(self, sums: Array) -> Array:
        """X′HX for F′X = ``sums``, where H is the hat matrix at the starting prior variances."""
        rotated = self._rotation.T @ sums
        penalty = np.exp(-LOG_VARIANCE_START) * np.eye(len(rotated))
        return rotated.T @ np.linalg.solve(self._products + penalty, rotated)

    def least_squares(self, most: int, curved: bool = False) -> Posterior | None:
        """The projection on the linear blocks, or all, if they span at most ``most`` dimensions."""
        used = self._is_linear | curved
        if np.bincount(self._block[used], minlength=1).max() > most:
            return None
        values, vectors = np.linalg.eigh(self._products[np.ix_(used, used)])
        kept = values > CROSS_PRODUCT_RANK * values.max(initial=0.0)
        if kept.sum() > most:
            return None
        root = self._rotation[:, used] @ (vectors[:, kept] / np.sqrt(values[kept]))
        return Posterior(root, np.nan, root.shape[1])

    def fit(self, sums: Array, total: float, curved: bool, inflation: float) -> Posterior:
        """For a partialled x with F′x = ``sums`` and x′x = ``total``; curved blocks on request.

        Dependent rows count for less, by the factor ``inflation``.
        """
        used = np.flatnonzero(self._is_linear | curved)
        if not len(used) or not total:
            return Posterior(self._rotation[:, :0], 0.0, 0.0)
        products = self._products[np.ix_(used, used)]
        block = np.unique(self._block[used], return_inverse=True)[1]
        unit_sums = (sums @ self._rotation)[used] / np.sqrt(total)
        likelihood = _Likelihood(products, unit_sums, block, self.df / inflation)
        optimum = likelihood.minimum(np.full(int(block.max()) + 1, LOG_VARIANCE_START))
        # Far below λ = 1 / n the likelihood is flat in log λ, and a long step can end there.
        faint = -np.log(max(self.df, 1))
        if (is_stuck := (optimum.x < faint - FLAT_BELOW) & (optimum.jac < 0)).any():
            optimum = likelihood.minimum(np.where(is_stuck, faint, optimum.x))
        root, degrees = likelihood.root(optimum.x)
        if self.df > MANY_ROWS and len(used) <= FEW_COLUMNS:
            # Each column of the root costs a sweep over the rows, and most add nothing to H.
            values, vectors = np.linalg.eigh(root.T @ products @ root)
            root = root @ vectors[:, np.cumsum(values) > NEGLIGIBLE_DEGREES * min(degrees, 1.0)]
        return Posterior(self._rotation[:, used] @ root, -float(optimum.fun), degrees)


def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """C with CC′ the inverse of a ``matrix`` whose eigenvalues are at least 1, and its log det."""
    if len(matrix) and matrix.diagonal().max() < CHOLESKY_RANGE:
        factor = np.linalg.cholesky(matrix)
        return dtrtri(factor.T)[0], 2 * float(np.log(factor.diagonal()).sum())
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1.0)  # as they are but for rounding
    return vectors / np.sqrt(values), float(np.log(values).sum())


class _Likelihood:
    """Minus the log likelihood as a function of each block's log λ, for x of unit length.

    ``block`` gives each column's block. Within a block the columns are orthogonal, so the widest
    one's part of A is diagonal, and only its Schur complement is factorised.
    """

    def __init__(self, products: Array, sums: Array, block: Array, df: float) -> None:
        self.sums = sums
        self.block = block
        self.df = df
        is_wide = block == np.bincount(block).argmax()
        self.wide = np.flatnonzero(is_wide)
        self.rest = np.flatnonzero(~is_wide)
        self.diagonal = products.diagonal()[self.wide]
        self.cross = products[np.ix_(self.wide, self.rest)]
        self.inner = products[np.ix_(self.rest, self.rest)]

    def _inverse(self, logs: Array) -> tuple[Array, Array, Array, float]:
        """√λ for each column; d and C with A⁻¹ = diag(d) + CC′; and log det A."""
        scale = np.exp(logs / 2)[self.block]
        wide = scale[self.wide]
        rest = scale[self.rest]
        pivots = 1 + wide**2 * self.diagonal
        cross = wide[:, None] * self.cross * rest
        shares = cross / pivots[:, None]
        schur = np.eye(len(rest)) + rest[:, None] * self.inner * rest - cross.T @ shares
        root, log_determinant = _inverse_root(schur)

        diagonal = np.zeros(len(scale))
        diagonal[self.wide] = 1 / pivots
        columns = np.empty((len(scale), len(rest)))
        columns[self.rest] = root
        columns[self.wide] = -shares @ columns[self.rest]
        return scale, diagonal, columns, float(np.log(pivots).sum()) + log_determinant

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """The value, and its gradient Σ (1 − A⁻¹ⱼⱼ − df · bⱼ² / e′x) / 2 over each block."""
        scale, diagonal, columns, log_determinant = self._inverse(logs)
        sums = scale * self.sums
        slopes = diagonal * sums + columns @ (sums @ columns)
        unexplained = max(1 - slopes @ sums, LEAST_UNEXPLAINED)
        by_column = 1 - diagonal - row_dots(columns, columns) - self.df * slopes**2 / unexplained
        value = (log_determinant + self.df * np.log(unexplained)) / 2
        return value, np.bincount(self.block, by_column) / 2

    def minimum(self, start: Array) -> OptimizeResult:
        with one_blas_thread():
            return minimize(
                self,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=[LOG_VARIANCE_RANGE] * len(start),
                options={"ftol": 1e-12, "gtol": 1e-4},
            )

    def root(self, logs: Array) -> tuple[Array, float]:
        """R with RR′ = √λ A⁻¹ √λ, and the trace of the hat matrix."""
        scale, diagonal, columns, _ = self._inverse(logs)
        root = np.hstack([np.diag(np.sqrt(diagonal))[:, self.wide], columns])
        return scale[:, None] * root, float(len(diagonal) - np.sum(root**2))
