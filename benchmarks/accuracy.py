"""How far approximation="auto" is from the exact kernel."""

import argparse
import warnings

import numpy as np
from monte_carlo import print_table

from kmdstats import KMDWarning, kmd


def cases(rng, n):
    """Label, conditioning columns, first stage, an omitted term, and any further regressor."""
    normal = {f"z{j}": rng.standard_normal(n) for j in range(10)}
    first, pair = normal["z0"], dict(list(normal.items())[:2])
    for count in (1, 2, 3, 5, 10):
        yield f"{count} normal", dict(list(normal.items())[:count]), first, 0, ""
    yield "2 normal, wiggly first stage", pair, np.sin(5 * first), 0, ""
    yield "2 normal, wrong model", pair, first, np.sin(3 * first), ""
    for df in (3, 1):
        heavy = {"z0": rng.standard_t(df, n), "z1": rng.standard_t(df, n)}
        yield f"2 Student t({df})", heavy, np.tanh(heavy["z0"]), 0, ""
    levels = rng.choice(list("ab"), n)
    levels[:4], levels[4:14] = "c", "d"
    yield "1 normal, levels of 4 and 10 rows", {"z0": first, "g": levels}, first, 0, " + g"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=12_000)
    n = parser.parse_args().rows
    warnings.simplefilter("ignore", KMDWarning)
    rng, rows = np.random.default_rng(0), {}
    for label, columns, stage, omitted, more in cases(rng, n):
        noise, own = rng.standard_normal((2, n))
        data = {**columns, "x": stage + noise, "y": stage + 1.8 * noise + 0.6 * own + omitted}
        formula = f"y ~ x{more} | " + " + ".join(columns)
        auto = kmd(formula, data).fit()
        rows[label] = {"rank": str(auto.rank or "exact")}
        if auto.rank:
            exact = kmd(formula, data, approximation="none").fit()
            pvalues = [res.spec_test(n_boot=399).pvalue for res in (auto, exact)]
            rows[label]["largest shift / s.e."] = (
                f"{((auto.params - exact.params) / exact.bse).abs().max():.0e}"
            )
            rows[label]["shift in p"] = f"{abs(pvalues[0] - pvalues[1]):.4f}"
    print_table(rows)
