"""Time and peak memory against 2SLS and against the paper's formulas written densely.

Each measurement runs in a process of its own, and reports the best of a few repeats.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform


def simulate(n, instruments, exponential=False):
    rng = np.random.default_rng(0)
    data = {f"z{j + 1}": rng.standard_normal(n) for j in range(instruments)}
    noise = rng.standard_normal(n)
    data["x"] = 0.6 * data["z1"] + 0.3 * data["z2"] ** 2 + noise
    mean = np.exp(0.5 + 0.2 * data["x"]) if exponential else 1 + data["x"]
    data["y"] = mean + 0.8 * noise + 0.6 * rng.standard_normal(n)
    return pd.DataFrame(data, copy=False), " + ".join(list(data)[:instruments])


def dense_formulas(outcomes, X, Z, draws=999):
    """The fit, its errors and the bootstrap, straight from the formulas."""
    n, rng = len(X), np.random.default_rng(0)
    distances = pdist((Z - Z.mean(axis=0)) / Z.std(axis=0, ddof=1))
    K = np.exp(-((squareform(distances) / np.median(distances[distances > 0])) ** 2))
    G = K @ X
    bread = np.linalg.inv(X.T @ G)
    golden = (1 + 5**0.5) / 2
    multipliers = np.where(rng.random((n, draws)) < golden / 5**0.5, 1 - golden, golden)
    statistic, simulated, errors = 0.0, 0.0, []
    for y in outcomes:
        residuals = y - X @ bread @ (G.T @ y)
        scores = G * residuals[:, None]
        errors.append(np.sqrt(np.diag(bread @ scores.T @ scores @ bread)))
        V = multipliers * residuals[:, None]
        statistic += residuals @ K @ residuals
        simulated += np.sum(V * (K @ V), axis=0) - np.sum((G.T @ V) * (bread @ (G.T @ V)), axis=0)
    return errors, (1 + np.sum(simulated >= statistic)) / (draws + 1)


def prepare(task, n, instruments):
    """The work to time, with imports and data already in place."""
    data, z = simulate(n, instruments, task == "exponential")
    if task == "linearmodels":
        from linearmodels.iv import IV2SLS

        return lambda: (
            IV2SLS.from_formula(f"y ~ 1 + [x ~ {z}]", data).fit(cov_type="robust").std_errors
        )
    if task == "pyfixest":
        import pyfixest

        return lambda: pyfixest.feols(f"y ~ 1 | x ~ {z}", data, vcov="hetero").se()
    if task in ("dense", "arrays"):
        y, X, Z = (
            data["y"].to_numpy(),
            np.c_[np.ones(n), data["x"]],
            data.to_numpy()[:, :instruments],
        )
        if task == "dense":
            return lambda: dense_formulas([y], X, Z)
    from kmdstats import KMD, KMDWarning, kmd

    warnings.simplefilter("ignore", KMDWarning)
    return {
        "fit": lambda: kmd(f"y ~ x | {z}", data).fit().bse,
        "test": lambda: kmd(f"y ~ x | {z}", data).fit().spec_test(),
        "bootstrap": lambda: kmd(f"y ~ x | {z}", data).fit().spec_test("bootstrap"),
        "exact fit": lambda: kmd(f"y ~ x | {z}", data, approximation="none").fit().bse,
        "exact test": lambda: kmd(f"y ~ x | {z}", data, approximation="none").fit().spec_test(),
        "exponential": lambda: (
            kmd(f"y = exp(a + b*x) | {z}", data, start={"a": 0, "b": 0}).fit().bse
        ),
        "arrays": lambda: KMD(y, X, Z).fit().spec_test(),
    }[task]


def best_time(work, budget=3.0):
    times = []
    while len(times) < 2 - (sum(times) > 2 * budget) or sum(times) < budget:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def _measure(*case):
    return best_time(prepare(*case)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


MEASURED = {}


def measure(*case):
    """Seconds, and the process's peak megabytes."""
    if case not in MEASURED:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            MEASURED[case] = pool.submit(_measure, *case).result()
    return MEASURED[case]


M = 1_000_000
COMPARISONS = {
    "million": [
        (("fit", M, 2), ("linearmodels", M, 2)),
        (("fit", M, 2), ("pyfixest", M, 2)),
        (("test", M, 2), ("linearmodels", M, 2)),
        (("test", M, 5), ("linearmodels", M, 5)),
        (("exponential", M, 2), ("fit", M, 2)),
    ],
    "large": [(("fit", 10 * M, 2), ("fit", M, 2))],
    "dense": [
        (("test", 10_000, 2), ("dense", 10_000, 2)),
        (("bootstrap", 10_000, 2), ("dense", 10_000, 2)),
        (("exact test", 10_000, 10), ("dense", 10_000, 10)),
        (("exact fit", 20_000, 10), ("dense", 10_000, 10)),
    ],
    "small": [(("arrays", 200, 3), ("dense", 200, 3))],
}


def engel(path):
    """QUAIDS with 2,999 draws against the dense formulas for the seven linear equations."""
    from kmdstats import KMDWarning, kmd

    warnings.simplefilter("ignore", KMDWarning)
    data = pd.read_csv(path)
    goods = ["food", "catering", "alcohol", "fuel", "motor", "fares", "leisure"]
    right = "I(logexp - t*nkids) + I((logexp - t*nkids)**2) + nkids | logwages + nkids"
    model = f"{' + '.join(goods)} ~ {right}"
    ours = best_time(lambda: kmd(model, data, start={"t": 0}).fit().spec_test(n_boot=2999))
    X, Z = (
        np.c_[np.ones(len(data)), data[["logexp", "nkids"]]],
        data[["logwages", "nkids"]].to_numpy(),
    )
    dense = best_time(lambda: dense_formulas(data[goods].to_numpy().T, X, Z, 2999))
    print(f"| QUAIDS | dense, linear | {ours:.3g} | {dense:.3g} | {ours / dense:.3g} | | |")


def plot(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    sizes = [200, 10_000, 100_000, M, 10 * M]
    curves = {
        "kmdstats: fit": ("fit", sizes),
        "kmdstats: fit and test": ("test", sizes[:-1]),
        "linearmodels: 2SLS": ("linearmodels", sizes[:-1]),
        "dense formulas: fit and test": ("dense", [200, 2_000, 10_000]),
    }
    for label, (task, rows) in curves.items():
        axes.loglog(rows, [measure(task, n, 2)[0] for n in rows], marker="o", label=label)
    axes.set(xlabel="rows", ylabel="seconds", title="Two continuous instruments")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(COMPARISONS))
    parser.add_argument("--engel", type=Path, help="the Engel data, for the QUAIDS timing")
    parser.add_argument("--plot", type=Path, help="where to save time against n")
    given = parser.parse_args()
    print(
        "| ours | reference | seconds | its seconds | ratio | peak MB | its peak MB |\n"
        + "|---" * 7
        + "|"
    )
    for group in given.groups or COMPARISONS:
        for ours, theirs in COMPARISONS[group]:
            (seconds, peak), (its_seconds, its_peak) = measure(*ours), measure(*theirs)
            cells = f"{seconds:.3g} | {its_seconds:.3g} | {seconds / its_seconds:.3g}"
            print(f"| {ours} | {theirs} | {cells} | {peak:.0f} | {its_peak:.0f} |", flush=True)
    if given.engel:
        engel(given.engel)
    if given.plot:
        plot(given.plot)
