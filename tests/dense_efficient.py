"""The efficient estimator for one endogenous regressor, written with n × n matrices."""

import numpy as np
import reference as ref
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial.distance import cdist, pdist


def nystrom(points, marks, bandwidth):
    sections, among = (np.exp(-((cdist(p, marks) / bandwidth) ** 2)) for p in (points, marks))
    return sections @ np.linalg.pinv(among, rcond=1e-6, hermitian=True) @ sections.T


def kernels(Z):
    """Gaussian in all variables, Gaussian in each alone, and their squares; n is at most 150."""
    S = (Z - Z.mean(axis=0)) / Z.std(axis=0, ddof=1)
    outward = S[np.argsort(np.sum(S**2, axis=1))]
    marks = outward[np.linspace(0, len(S) - 1, 50).round().astype(int)]
    additive = sum(
        nystrom(s, np.quantile(s, np.linspace(0, 1, 10), axis=0), 0.7 * np.median(pdist(s)))
        for s in S.T[:, :, None]
    )
    squares = np.minimum(S**2, 16)
    return [nystrom(S, marks, np.median(pdist(S))), additive, squares @ squares.T]


def propensity_curves(Z, W):
    S, M = (Z - Z.mean(axis=0)) / Z.std(axis=0, ddof=1), ref.annihilator(W)
    spreads = (M @ S) ** 2 / np.std((M @ S) ** 2, axis=0)
    indices = []
    for columns, count in [(S, 3), (spreads, 1)]:
        left, values, _ = np.linalg.svd(columns - M @ columns - columns.mean(axis=0), False)
        indices += list(left.T[:count][values[:count] > 1e-7])
    return np.column_stack([W, *(index**power for index in indices for power in (2, 3, 4))])


def most_likely(x, covariances, df):
    """The hat matrix and the log likelihood of x ~ N(0, σ²(I + Σ λK))."""

    def variance(logs):
        return np.eye(len(x)) + np.tensordot(np.exp(logs), covariances, 1)

    def loss(logs):
        V = variance(logs)
        return (np.linalg.slogdet(V)[1] + df * np.log(x @ np.linalg.solve(V, x) / (x @ x))) / 2

    start = np.full(len(covariances), -2.5)
    found = minimize(loss, start, jac="3-point", bounds=[(-20, 12)] * len(start), tol=1e-12)
    return np.eye(len(x)) - np.linalg.inv(variance(found.x)), -found.fun


class Smoother:
    """``near`` marks the pairs that are left out, and ``weights`` those of the covariance."""

    def __init__(self, Z, W, near, weights):
        n, M = len(Z), ref.annihilator(W)
        self.M, self.near, self.weights, self.df = M, near, weights, round(M.trace())
        linear = np.eye(n) - ref.annihilator(M @ Z)
        self.blocks = [n * K / K.trace() for K in [linear, *(M @ K @ M for K in kernels(Z))]]
        self.is_independent = near.sum() == n
        is_clustered = np.array_equal(near, weights)
        self.restoring = np.linalg.inv(M * (near if is_clustered else np.eye(n)))

    def fit(self, x):
        """The hat matrix, its log likelihood, and whether it is curved."""
        x, df = self.M @ x, self.df
        if not self.is_independent:
            H = most_likely(x, self.blocks, df)[0]
            e = x - H @ x
            df /= max(e @ (H * self.weights) @ e / (e**2 @ H.diagonal()), 1)
        straight, bent = (most_likely(x, each, df) for each in (self.blocks[:1], self.blocks))
        return (*bent, True) if bent[1] > straight[1] + 1.5 else (*straight, False)

    def left_out(self, H):
        G = H - (H * self.near) @ self.restoring
        scale = 1 - H.diagonal() / self.M.diagonal() if self.is_independent else np.ones(len(H))
        return self.M @ (G / scale[:, None]) @ self.M


def variance_weights(smoother, residuals):
    target = np.log(residuals**2 / np.mean(residuals**2) + 0.2)
    H, evidence, _ = smoother.fit(target)
    if evidence < 2:
        return np.ones(len(H))
    logs = smoother.left_out(H) @ target
    found = minimize_scalar(lambda s: residuals**2 @ np.exp(-s * logs), bounds=(0, 2.5))
    return np.minimum(np.exp(-found.x * logs), 20)


def estimate(y, x, Z, W, near, weights):
    """The last candidate's slope and standard error, and whether it is curved and weighted."""
    S = propensity_curves(Z, W)
    plain, smoother = Smoother(Z, W, near, weights), Smoother(Z, S, near, weights)
    H, _, is_curved = smoother.fit(x)
    if not is_curved:
        smoother, H = plain, most_likely(plain.M @ x, plain.blocks[:1], plain.df)[0]
    G, M, omega = smoother.left_out(H), smoother.M, np.ones(len(y))
    weigh, slope = np.eye(len(y)), y @ G @ x / (x @ G @ x)
    residuals = M @ (y - slope * x)
    for _ in range(2):
        before, omega = residuals, variance_weights(plain, residuals)
        if np.ptp(omega):
            roots = np.diag(omega**0.5)
            weigh, M = roots @ ref.annihilator(roots @ S) @ roots, ref.annihilator(S)
            slope = y @ weigh @ G @ x / (x @ weigh @ G @ x)
            residuals = M @ (y - slope * x)
    scores = weigh @ G @ x * residuals + (smoother.M @ x - G @ x) * (G @ weigh @ before) / 2
    return (
        slope,
        np.sqrt(scores @ weights @ scores) / abs(x @ weigh @ G @ x),
        is_curved,
        np.ptp(omega) > 0,
    )
