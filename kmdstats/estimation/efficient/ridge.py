"""Ridge regression with a prior variance for each block, chosen by marginal likelihood.

With x = Fb + e, Var e = σ² and Var b = σ²λ in each block, let A = I + √λ F′F √λ. Minus twice
the log likelihood is log det A + df · log(x′x − x′F √λ A⁻¹ √λ F′x), with σ² concentrated out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from kmdstats._utils.arrays import Array, row_dots
from kmdstats.estimation.efficient.blocks import JOINT, NUMBERS, Blocks

LOG_VARIANCE_RANGE = (-20.0, 12.0)
MANY_ROWS, FEW_COLUMNS = 50_000, 1_000


@dataclass(frozen=True)
class Posterior:
    """A fit with hat matrix H = F R R′ F′ for the ``root`` R.

    ``evidence`` is its log likelihood over that of no signal, and ``degrees`` is tr H.
    """

    root: Array
    evidence: float
    degrees: float


class Ridge:
    """The partialled dictionary, with each block rotated to orthogonal columns of mean square
    one in all. The numeric terms are whitened, so that no combination of them is favoured."""

    def __init__(self, blocks: Blocks, products: Array, squares: Array, df: int) -> None:
        n, ends, rotations = blocks.dictionary.n, np.cumsum(blocks.sizes), []
        for kind, own in zip(blocks.kinds, np.split(np.arange(ends[-1]), ends[:-1])):
            values, vectors = np.linalg.eigh(products[np.ix_(own, own)])
            kept = values > 1e-10 * squares[own].max(initial=0.0)
            if kind >= JOINT:
                kept &= values > 1e-7 * values[-1]
            sizes = values[kept] * kept.sum() if kind == NUMBERS else values[kept].sum()
            rotations.append(vectors[:, kept] * np.sqrt(n / sizes if kept.any() else 1.0))
        self.df, self._rotation = df, block_diag(*rotations)
        self._owner = np.repeat(np.arange(len(rotations)), [each.shape[1] for each in rotations])
        self._is_linear = np.array(blocks.kinds)[self._owner] < JOINT
        self._products = self._rotation.T @ products @ self._rotation

    @property
    def can_curve(self) -> bool:
        return not self._is_linear.all()

    def least_squares(self, most: int, curved: bool = False) -> Posterior | None:
        """The projection on the linear blocks, or all, if they span at most ``most`` dimensions."""
        own = self._is_linear | curved
        if np.bincount(self._owner[own], minlength=1).max() > most:
            return None
        values, vectors = np.linalg.eigh(self._products[np.ix_(own, own)])
        if np.count_nonzero(kept := values > 1e-10 * values.max(initial=0.0)) > most:
            return None
        root = self._rotation[:, own] @ (vectors[:, kept] / np.sqrt(values[kept]))
        return Posterior(root, np.nan, root.shape[1])

    def fit(self, sums: Array, total: float, curved: bool, inflation: float) -> Posterior:
        """For a partialled x with F′x = ``sums`` and x′x = ``total``; curved blocks on request.

        Dependent rows count for less, by the factor ``inflation``.
        """
        used = np.flatnonzero(self._is_linear | curved)
        if not len(used) or not total:
            return Posterior(self._rotation[:, :0], 0.0, 0.0)
        owner = np.unique(self._owner[used], return_inverse=True)[1]
        is_wide = owner == np.bincount(owner).argmax()
        likelihood = _Likelihood(
            self._products[np.ix_(used, used)],
            (sums @ self._rotation)[used] / np.sqrt(total),
            owner,
            is_wide,
            self.df / inflation,
        )
        count = int(owner.max()) + 1
        found = minimize(
            likelihood,
            np.full(count, -2.5),
            jac=True,
            method="L-BFGS-B",
            bounds=[LOG_VARIANCE_RANGE] * count,
            options={"ftol": 1e-12, "gtol": 1e-4},
        )
        root, degrees = likelihood.root(found.x)
        if self.df > MANY_ROWS and len(used) <= FEW_COLUMNS:
            # Each column of the root costs a sweep over the rows, and most add nothing to H.
            values, vectors = np.linalg.eigh(root.T @ self._products[np.ix_(used, used)] @ root)
            root = root @ vectors[:, np.cumsum(values) > 0.01 * min(degrees, 1.0)]
        return Posterior(self._rotation[:, used] @ root, -float(found.fun), degrees)


class _Likelihood:
    """The widest block's part of A is diagonal, so only its Schur complement is factorised."""

    def __init__(
        self, products: Array, sums: Array, owner: Array, is_wide: Array, df: float
    ) -> None:
        self.sums, self.owner, self.df = sums, owner, df
        self.wide, self.rest = np.flatnonzero(is_wide), np.flatnonzero(~is_wide)
        self.diagonal = products.diagonal()[self.wide]
        self.cross = products[np.ix_(self.wide, self.rest)]
        self.inner = products[np.ix_(self.rest, self.rest)]

    def _parts(self, logs: Array) -> tuple[Array, Array, Array, float]:
        """√λ; and d and C with A⁻¹ = diag(d) + CC′; and log det A."""
        scale = np.exp(logs / 2)[self.owner]
        wide, rest = scale[self.wide], scale[self.rest]
        pivots, cross = 1 + wide**2 * self.diagonal, wide[:, None] * self.cross * rest
        shares = cross / pivots[:, None]
        schur = np.eye(len(rest)) + rest[:, None] * self.inner * rest - cross.T @ shares
        values, vectors = np.linalg.eigh(schur)
        values = np.maximum(values, 1.0)  # as it is but for rounding
        own, columns = np.zeros(len(scale)), np.empty((len(scale), len(rest)))
        own[self.wide], columns[self.rest] = 1 / pivots, vectors / np.sqrt(values)
        columns[self.wide] = -shares @ columns[self.rest]
        return scale, own, columns, float(np.log(pivots).sum() + np.log(values).sum())

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """Minus the log likelihood, and its gradient."""
        scale, own, columns, log_determinant = self._parts(logs)
        sums = scale * self.sums
        slopes = own * sums + columns @ (sums @ columns)
        left = max(1 - slopes @ sums, 1e-12)
        each = 1 - own - row_dots(columns, columns) - self.df * slopes**2 / left
        return (log_determinant + self.df * np.log(left)) / 2, np.bincount(self.owner, each) / 2

    def root(self, logs: Array) -> tuple[Array, float]:
        """R with RR′ = √λ A⁻¹ √λ, and the trace of the hat matrix."""
        scale, own, columns, _ = self._parts(logs)
        root = np.hstack([np.diag(np.sqrt(own))[:, self.wide], columns])
        return scale[:, None] * root, float(len(own) - np.sum(root**2))
