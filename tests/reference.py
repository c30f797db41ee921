"""The paper's formulas written out densely, sharing only the random draws with the package."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from kmdstats.estimation.dependence.multipliers import draw_multipliers

FORMULA = "y ~ x + w | z + w"


def gram(Z):
    Z = np.asarray(Z, dtype=float).reshape(len(Z), -1)
    distances = pdist((Z - Z.mean(axis=0)) / Z.std(axis=0, ddof=1))
    return np.exp(-((squareform(distances) / np.median(distances[distances > 0])) ** 2))


def annihilator(W):
    return np.eye(len(W)) - W @ np.linalg.pinv(W)


def projected(K, X):
    return K - K @ X @ np.linalg.solve(X.T @ K @ X, X.T @ K)


def fit(y, X, K):
    """Estimates, covariance, residuals and T."""
    y, G = np.asarray(y), K @ X
    bread = np.linalg.inv(X.T @ G)
    beta = bread @ G.T @ y
    residuals = y - X @ beta
    scores = G * residuals[:, None]
    return beta, bread @ scores.T @ scores @ bread, residuals, residuals @ K @ residuals / len(y)


def ones_and(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def dense(data):
    """K, Kᵖ, the residuals and the annihilator of the exogenous regressors, for FORMULA."""
    X, K = ones_and(data, "x", "w"), gram(data[["z", "w"]])
    return K, projected(K, X), fit(data.y, X, K)[2], annihilator(X[:, [0, 2]])


def multipliers(kind):
    return draw_multipliers(np.random.default_rng(0), kind, 300, 999)
