"""Time to a printed table beside pyfixest and statsmodels, time over sample sizes, and memory.

A ratio to pyfixest's IV table is the median over rounds in which the two alternate. Any other is of
two timings in one process, each the best of a few repeats.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from monte_carlo import print_table

from kmdstats import kmd

MILLION = 1_000_000
CONTROLS = " + ".join(f"w{j}" for j in range(10))
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
#: Rounds go on until there are this many, and they have taken this long.
ROUNDS = 9
LEAST_SECONDS = 60
SIZES = [
    1_000,
    2_000,
    2_100,
    4_000,
    5_000,
    5_100,
    8_000,
    19_000,
    30_000,
    31_000,
    50_000,
    51_000,
    200_000,
    MILLION,
]


def firms(n, count):
    """Firms of about 20 rows in 200 states and 20 years, with ten controls."""
    rng = np.random.default_rng(0)
    Z, W, (v, e) = rng.normal(size=(count, n)), rng.normal(size=(10, n)), rng.normal(size=(2, n))
    firm = rng.integers(max(n // 20, 50), size=n)
    common = W.sum(axis=0) / 5 + rng.normal(size=n)[firm]
    x = Z[0] + Z[-1] ** 2 / 2 + common + v
    columns = {"y": x / 2 + common + 0.8 * v + 0.6 * e, "x": x, "year": rng.integers(20, size=n)}
    columns |= {f"w{j}": w for j, w in enumerate(W)} | {f"z{j}": z for j, z in enumerate(Z)}
    data = pd.DataFrame(columns | {"firm": firm, "state": firm % 200})
    return data, " + ".join(f"z{j}" for j in range(count))


def seconds(work, budget=3.0, least=2):
    times = []
    while len(times) < least or (sum(times) < budget and len(times) < 20):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def without_effects(n, count):
    """The data, a formula in fixest's syntax, and the covariance in our terms and in pyfixest's."""
    data, instruments = firms(n, count)
    return data, f"y ~ {CONTROLS} | x ~ {instruments}", {}, "hetero"


def panel(n, count):
    data, instruments = firms(n, count)
    formula = f"y ~ {CONTROLS} | firm + year | x ~ {instruments}"
    return data, formula, CLUSTERED, {"CRV1": "state"}


def judges(n, count):
    """Each judge sits in one of 20 courts, and there is an effect for each court and month."""
    rng = np.random.default_rng(0)
    judge = rng.integers(count, size=n)
    month = rng.integers(24, size=n)
    v, e = rng.normal(size=(2, n))
    x = (0.4 * rng.normal(size=count)[judge] + v > 0).astype(float)
    columns = {"y": x + v / 2 + e, "x": x, "judge": judge, "cell": 24 * (judge % 20) + month}
    return pd.DataFrame(columns), "y ~ 1 | cell | x ~ C(judge)", {}, "hetero"


CASES = {
    "controls-1M": (without_effects, MILLION, 2),
    "panel-1M": (panel, MILLION, 2),
    "panel-40k": (panel, 40_000, 2),
    "panel-25k-6z": (panel, 25_000, 6),
    "controls-1.9k": (without_effects, 1_900, 2),
    "judges-20k-400": (judges, 20_000, 400),
}


def beside_pyfixest(data, formula, options, vcov):
    import pyfixest

    def fit(estimator="kmd"):
        return kmd(formula, data).fit(estimator=estimator, **options)

    works = {
        "pyfixest, seconds": lambda: pyfixest.feols(formula, data, vcov=vcov).tidy(),
        "default": lambda: str(fit().summary()),
        "2SLS": lambda: str(fit("2sls").summary()),
        "efficient": lambda: str(fit("efficient").summary()),
        "first_stage()": lambda: str(fit().first_stage().summary()),
        "compare()": lambda: str(fit().compare().summary()),
    }
    rounds = []
    while len(rounds) < ROUNDS or sum(sum(each.values()) for each in rounds) < LEAST_SECONDS:
        rounds.append({name: seconds(work, 0, 1) for name, work in works.items()})
    times = pd.DataFrame(rounds)
    theirs = times.pop("pyfixest, seconds")
    return {theirs.name: theirs.median(), **times.div(theirs, axis=0).median()}


def tables():
    return {name: beside_pyfixest(*make(*size)) for name, (make, *size) in CASES.items()}


def sizes():
    """Seconds for a fit and its summary, and the most that fewer rows take over more."""
    columns = {}
    for count in (1, 2, 4, 8):
        times = []
        for data, instruments in (firms(n, count) for n in SIZES):
            work = lambda d=data, z=instruments: kmd(f"y ~ x | {z}", d).fit().summary()  # noqa: E731
            times.append(seconds(work, 0.5, 1))
        excess = max(each / min(times[j:]) for j, each in enumerate(times))
        columns[f"{count} instruments"] = [*times, excess]
    return pd.DataFrame(columns, [*(f"{n:,}" for n in SIZES), "largest excess"]).to_dict("index")


def ratio(ours, reference):
    first, second = seconds(ours), seconds(reference)
    return {"seconds": first, "reference, seconds": second, "ratio": first / second}


def poisson():
    import pyfixest

    data, instruments = firms(MILLION, 2)
    data["count"] = np.random.default_rng(1).poisson(np.exp(data.y / 5))
    return {
        "Poisson / fepois": ratio(
            lambda: kmd(f"count ~ 1 | firm + year | x ~ {instruments}", data, family="poisson").fit(
                **CLUSTERED
            ),
            lambda: pyfixest.fepois("count ~ x | firm + year", data, vcov={"CRV1": "state"}),
        ),
    }


def peak_bytes():
    """The peak of this whole process on Linux, with Python, its libraries and the data."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def in_fresh_process(work, argument):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, argument).result()


def _peak(n):
    z0, z1, x, y = columns = np.random.default_rng(0).normal(size=(4, n))
    y += x
    x += z0 + z1
    y += x
    data = pd.DataFrame(dict(zip(["z0", "z1", "x", "y"], columns)), copy=False)
    elapsed = seconds(lambda: kmd("y ~ x | z0 + z1", data).fit().summary(), 0, 1)
    peak = peak_bytes()
    return {"seconds": elapsed, "peak, MB": peak / 1e6, "peak / data": peak / columns.nbytes}


def memory():
    return {"10,000,000 rows": in_fresh_process(_peak, 10 * MILLION)}


if __name__ == "__main__":
    groups = {group.__name__: group for group in (tables, sizes, poisson, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(groups))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().groups or groups:
        print_table(groups[name](), 2)
