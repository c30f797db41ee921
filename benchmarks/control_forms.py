"""Designs in which one function f of the controls moves the instrument, x and the outcome.

Each is a function of a generator that returns a `Case`, whose data hold f for the oracle's fit.
"""

from functools import partial

import numpy as np
import pandas as pd
from first_stages import Case
from scipy.special import expit

CONTROLS = "w0 + w1 + w2 + w3 + w4"
#: w4 is a dummy, and the others are standard normal.
SHAPES = {
    "linear": lambda w: w.w0 + w.w1,
    "square": lambda w: w.w0**2,
    "product": lambda w: w.w0 * w.w1,
    "wave and kink": lambda w: np.sin(2 * w.w0) + w.w1.abs(),
    "step": lambda w: 2.0 * (w.w0 > 0.4),
    "product of three": lambda w: w.w0 * w.w1 * w.w2,
    "dummy times square": lambda w: w.w4 * w.w0**2,
    "curve in an index": lambda w: 4 * expit(0.9 * (w.sum(axis=1) + w.w4 - 1) - 1.5),
    "four faint terms": lambda w: 0.15 * (w.w0**2 + w.w3**2 + w.w1 * w.w2 + w.w0 * w.w3),
}


def _controls(rng, n, shape):
    data = pd.DataFrame(rng.standard_normal((n, 5))).add_prefix("w").eval("w4 = 1.0 * (w4 > 0)")
    return data.assign(f=shape(data))


def _mixed(w):
    return 0.6 * w.w0**2 + 0.6 * w.w1 * w.w2 + np.sin(2 * w.w3)


def _case(data, truth=1.0, fit=None, **model):
    return Case(data, "z", "x", {"controls": CONTROLS, **model}, fit or {"cov_type": "HC1"}, truth)


def _completed(data, noise, v, e):
    z = 0.7 * data.f + noise
    x = 0.5 * z + 0.3 * data.f + v
    return data.assign(z=z, x=x, y=x + data.f + 0.6 * v + 0.8 * e)


def plain(rng, shape, n=1_000):
    return _case(_completed(_controls(rng, n, shape), *rng.standard_normal((3, n))))


def weighted(rng):
    data = plain(rng, _mixed).data
    return _case(data.assign(weight=rng.uniform(0.3, 2, len(data)) + data.w4), weights="weight")


def grouped(rng, absorbs):
    """Controls, instrument and errors that each share a component within 100 groups."""
    group = np.arange(1_000) // 10
    shared = 0.8 * rng.standard_normal((1_000, 8)) + 0.6 * rng.standard_normal((100, 8))[group]
    data = pd.DataFrame(shared[:, :5]).add_prefix("w")
    data = _completed(data.assign(f=_mixed(data), group=group), *shared[:, 5:].T)
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
    return _case(data, fit=fit, **({"absorb": "group"} if absorbs else {}))


def binary(rng):
    """An offer whose odds follow f, and gains that vary. Compliers gain 1 on average."""
    data = _controls(rng, 2_000, _mixed)
    v, e, gain = rng.standard_normal((3, 2_000))
    z = rng.binomial(1, expit(data.f - 0.6))
    x = 1.0 * (v < 2 * z - 1)
    y = (1 + 0.5 * v + gain) * x + data.f + 0.5 * v + e
    return _case(data.assign(z=z, x=x, y=y))


def counts(rng):
    data = plain(rng, _mixed).data
    mean = np.exp(0.3 + 0.2 * data.x + 0.15 * data.f)
    return _case(data.assign(y=rng.poisson(mean)), 0.2, family="poisson")


DESIGNS = {name: partial(plain, shape=shape) for name, shape in SHAPES.items()} | {
    "weights": weighted,
    "clusters": partial(grouped, absorbs=False),
    "effects and clusters": partial(grouped, absorbs=True),
    "binary instrument, varying effects": binary,
    "Poisson outcome": counts,
}
