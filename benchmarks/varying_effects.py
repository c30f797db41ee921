"""Applied designs in which 2SLS is right, and curves or variance weights are tempting but wrong.

Each is a function of a generator that returns a `Case`. Where effects vary, the truth is the limit
of 2SLS.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from first_stages import Case
from scipy import integrate
from scipy.stats import norm, zscore

HC1 = {"cov_type": "HC1"}


def _errors(rng, n, correlation=0.5):
    """The outcome's error and the first stage's."""
    first, own = rng.standard_normal((2, n))
    return correlation * first + np.sqrt(1 - correlation**2) * own, first


def _case(truth, model=None, **columns):
    return Case(pd.DataFrame(columns), "z", model=model or {}, fit=HC1, truth=truth)


def mean_of_others(values, groups):
    return (np.bincount(groups, values)[groups] - values) / (np.bincount(groups)[groups] - 1)


def judges(rng, count, n, spread):
    """A constant effect, instrumented by the judge's rate in all other cases."""
    judge = rng.integers(count, size=n)
    u, v = _errors(rng, n)
    x = 1.0 * (spread * rng.standard_normal(count)[judge] + v > 0)
    return _case(1.0, y=x + u, x=x, z=mean_of_others(x, judge))


def courts(rng):
    """Four judges in each of ten courts, with leniency net of 150 court-by-period effects."""
    cell = np.arange(1_500) // 10
    judge = 4 * (cell // 15) + rng.integers(4, size=len(cell))
    u, v = _errors(rng, len(cell))
    effect = 0.5 * rng.standard_normal(150)[cell]
    x = 1.0 * (0.5 * rng.standard_normal(40)[judge] + effect + v > 0)
    z = mean_of_others(x - np.bincount(cell, x)[cell] / 10, judge)
    return _case(1.0, {"absorb": "cell"}, y=x + effect + u, x=x, z=z, cell=cell)


def other_markets(rng):
    """Demand for 20 products, with the price instrumented by its mean in the 24 other markets."""
    product = np.arange(500) // 25
    u, v = _errors(rng, 500)
    price = 0.7 * rng.standard_normal(20)[product] + v
    return _case(-1.0, y=u - price, x=price, z=mean_of_others(price, product))


def lotteries(rng):
    """Ten lotteries, whose effects rise with their odds."""
    n = 1_500
    lottery = rng.integers(10, size=n)
    odds = 0.1 + 0.8 * lottery / 9
    wins = rng.binomial(1, odds)
    u, v = _errors(rng, n)
    x = 1.0 * (2 * wins + v > 1.2)
    y = (2 * odds + 1.6 * rng.standard_normal(n)) * x + odds + u
    return _case(1.0, {"controls": "C(lottery)"}, y=y, x=x, z=wins, lottery=lottery)


def skewed_outcome(rng):
    """A lognormal outcome in levels. By Stein's lemma, 2SLS gives the average marginal effect."""
    z, w = rng.standard_normal((2, 5_000))
    u, v = _errors(rng, 5_000)
    x = 0.7 * z + 0.3 * w + v
    log_variance = 0.21**2 + 0.29**2 + 0.55**2 + 0.5**2 * 0.75
    y = np.exp(0.3 * x + 0.2 * w + 0.5 * u)
    return _case(0.3 * np.exp(log_variance / 2), {"controls": "w"}, y=y, x=x, z=z, w=w)


def rare_outcome(rng):
    """A linear probability model with 8% of ones."""
    z, w, v, e = rng.standard_normal((4, 5_000))
    x = 0.7 * z + 0.3 * w + v
    y = 1.0 * (0.5 * x + 0.3 * w + 0.4 * v + 0.9 * e > 2)
    latent_sd = np.linalg.norm([0.35, 0.45, 0.9, 0.9])
    return _case(0.5 * norm.pdf(2, scale=latent_sd), {"controls": "w"}, y=y, x=x, z=z, w=w)


@cache
def _selection_limit():
    """Cov(y, z) / Cov(x, z) in `selection_on_gains`, by integration over log z."""
    sd = np.hypot(1, 0.3)

    def covariance_with_z(function):
        return integrate.quad(
            lambda t: (np.exp(t) - np.exp(0.5)) * function((0.3 - t) / sd) * norm.pdf(t), -10, 10
        )[0]

    return 1 + covariance_with_z(norm.pdf) / sd / covariance_with_z(norm.cdf)


def selection_on_gains(rng):
    """A Roy model, with a lognormal distance as the instrument."""
    distance = rng.lognormal(size=1_000)
    w = rng.standard_normal(1_000)
    u, v = _errors(rng, 1_000, 0.3)
    x = 1.0 * (v < 0.3 - np.log(distance) + 0.3 * w)
    y = (1 - v) * x + 0.5 * w + u
    return _case(_selection_limit(), {"controls": "w"}, y=y, x=x, z=distance, w=w)


def shift_share(rng):
    """Random shocks to 40 sectors, and shares whose concentration moves both x and y."""
    shares = rng.dirichlet([0.2] * 40, 500)
    z = 3 * shares @ rng.standard_normal(40)
    w = rng.standard_normal(500)
    u, v = _errors(rng, 500)
    confounder = 0.5 * zscore(np.sum(shares**2, axis=1))
    x = 0.6 * z + confounder + v
    return _case(1.0, {"controls": "w"}, y=x + confounder + w + u, x=x, z=z, w=w)


def exposure(rng):
    """A random shock times an endogenous size: uncorrelated with the error, but not independent."""
    size = rng.lognormal(sigma=0.5, size=1_000)
    z = size * rng.standard_normal(1_000)
    u, v = _errors(rng, 1_000)
    x = 0.4 * z + size + v
    return _case(1.0, y=x + size + u, x=x, z=z)


DESIGNS = {
    "leave-out rate, 30 judges": partial(judges, count=30, n=1_500, spread=0.4),
    "leave-out rate, 15 judges": partial(judges, count=15, n=5_000, spread=0.25),
    "judges within courts": courts,
    "prices in other markets": other_markets,
    "lotteries": lotteries,
    "skewed outcome": skewed_outcome,
    "rare outcome": rare_outcome,
    "selection on gains": selection_on_gains,
    "shift-share": shift_share,
    "shock times exposure": exposure,
}
