"""Conley's errors and the tests under them and under two-way clusters: size, power, and time."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
from monte_carlo import covers, main, replicate
from scipy.spatial.distance import cdist
from speed import seconds

from kmdstats import kmd


def conley(cutoff, **more):
    keywords = {"coordinates": ["east", "north"], "cutoff": cutoff, "distance": "euclidean"}
    return {"cov_type": "conley", "cov_kwds": keywords | more}


def _fields(rng, points, count):
    """Standard normal fields that are averages of shocks within 2, so independent beyond 4."""
    centres = rng.uniform(-2, 62, (3_000, 2))
    near = cdist(points, centres) < 2
    return (near @ rng.standard_normal((3_000, count))).T / np.sqrt(np.maximum(near.sum(axis=1), 1))


def cross_section(rng, **options):
    points = rng.uniform(0, 60, (1_500, 2))
    columns = {"east": points[:, 0], "north": points[:, 1]}
    return _fields(rng, points, 3), columns, {}, conley(**{"cutoff": 4} | options)


def panel(rng):
    """Fields that are new in each of four periods, and shocks that last two."""
    points = rng.uniform(0, 45, (1_000, 2))
    fields = _fields(rng, points, 12).reshape(3, -1)
    own = rng.standard_normal((3, 5, 1_000))
    shared = 0.8 * fields + 0.6 * (own[:, 1:] + own[:, :-1]).reshape(3, -1) / np.sqrt(2)
    t, unit = np.divmod(np.arange(4_000), 1_000)
    columns = {"east": points[unit, 0], "north": points[unit, 1], "t": t, "unit": unit}
    return shared, columns, {"time": "t", "unit": "unit", "absorb": "t"}, conley(4, maxlags=2)


def two_way(rng, strength=1.0):
    first, second = np.divmod(np.arange(900), 30)
    shared = rng.standard_normal((3, 30))[:, first] + rng.standard_normal((3, 30))[:, second]
    shared = strength * shared / np.sqrt(2) + np.sqrt(1 - strength**2) * rng.standard_normal(
        (3, 900)
    )
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": ["first", "second"]}, "use_t": True}
    return shared, {"first": first, "second": second}, {}, fit


DESIGNS = {
    "cross-section": cross_section,
    "Bartlett, twice the cutoff": lambda rng: cross_section(rng, cutoff=8, kernel="bartlett"),
    "panel": panel,
    "30 × 30 clusters": two_way,
    "30 × 30, no dependence": lambda rng: two_way(rng, 0.0),
}


def one_sample(rng, name):
    shared, columns, options, fit = DESIGNS[name](rng)
    z, v, e = 0.8 * shared + 0.6 * rng.standard_normal(shared.shape)
    u = 0.6 * v + 0.8 * e
    data = pd.DataFrame(columns | {"z": z, "x": z + 0.3 * z**2 + v, "u": u, "noise": v})
    data = data.eval("y = x + u").eval("wrong = y + 0.15 * sin(2 * z) - 0.1 * z**2")
    model = kmd("y ~ x | z", data, **options)
    fits = {each: model.fit(estimator=each, **fit) for each in ("2sls", "kmd", "efficient")}
    row = {"HC0 covers": covers(model.fit(estimator="2sls").conf_int().loc["x"], 1)}
    row |= {f"{each} covers": covers(res.conf_int().loc["x"], 1) for each, res in fits.items()}
    row["test size"] = fits["kmd"].spec_test().pvalue <= 0.05
    row["power"] = kmd("wrong ~ x | z", data, **options).fit(**fit).spec_test().pvalue <= 0.05
    # The robust tests are judged where the instrument is irrelevant, and their power where not.
    irrelevant = kmd("I(noise + u) ~ noise | z", data, **options)
    for label, each in [("Anderson–Rubin", "2sls"), ("kernel", "kmd")]:
        weak = irrelevant.fit(estimator=each, **fit)
        row[f"{label} size"] = weak.weak_iv_test(1).pvalue <= 0.05
        row[f"{label} power"] = fits[each].weak_iv_test(0.87).pvalue <= 0.05
    return row | {"irrelevant passes 10": weak.strength.item() > 10}


def simulations(reps):
    return {name: replicate(one_sample, (name,), reps).mean() for name in DESIGNS}


def _scattered(n):
    """Rows at a density of 100 within a distance of 1, in square clusters of that area."""
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, np.sqrt(n * np.pi / 100), (2, n))
    z, w, v, e = rng.standard_normal((4, n))
    cell = east // np.sqrt(np.pi) * 10_000 + north // np.sqrt(np.pi)
    columns = {"east": east, "north": north, "cell": cell, "z": z, "w": w, "x": z + v}
    return pd.DataFrame(columns | {"y": z + 2 * v + e})


def costs(reps):
    rows = {}
    small, large = _scattered(200_000), _scattered(2_000_000)
    by_cell = {"cov_type": "cluster", "cov_kwds": {"groups": "cell"}}
    for estimator in ("2sls", "kmd"):

        def fit(data, options, estimator=estimator):
            return kmd("y ~ x | z", data, controls="w").fit(estimator=estimator, **options)

        own = seconds(lambda: fit(small, conley(1)))
        tracemalloc.start()
        fit(small, conley(1))
        rows[estimator] = {
            "seconds": own,
            "peak, GB": tracemalloc.get_traced_memory()[1] / 1e9,
        }
        tracemalloc.stop()
        rows[estimator]["over clusters"] = own / seconds(lambda: fit(small, by_cell))
        rows[estimator]["ten times the rows"] = seconds(lambda: fit(large, conley(1)), 0, 1) / own
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main({"simulations": simulations, "costs": costs}, __doc__, 300)
