"""The size of the tests in compare() and first_stage(), and the coverage of get_margeff()."""

import numpy as np
from monte_carlo import covers, main, replicate

from kmdstats import kmd

CELLS = {
    f"{name}, {label}": (count, clusters)
    for label, clusters in [("independent", 0), ("50 clusters", 50)]
    for name, count in [("one instrument", 1), ("two instruments", 2)]
}


def trial(rng, count, clusters, n=500):
    """Under clusters, 30% of the variance of each variable is common to its cluster."""
    group, shocks = np.arange(n) % 50, rng.normal(size=(5, n))
    if clusters:
        shocks = 0.7**0.5 * shocks + 0.3**0.5 * rng.normal(size=(5, 50))[:, group]
    z1, z2, w, v, e = shocks
    x = (z1 + z2 * (count - 1)) * 0.7 / count**0.5 + 0.5 * w + v
    data = {"x": x, "w": w, "z1": z1, "z2": z2, "group": group}
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}} if clusters else {}
    exogenous, endogenous = (
        kmd("y ~ 1 + w + [x ~ z1" + " + z2" * (count - 1) + "]", data | {"y": 20 + x + w + u}).fit(
            **options
        )
        for u in (e, 0.5 * v + 0.87 * e)
    )
    rejects = endogenous.compare().tests["pvalue"].dropna() <= 0.05
    truth = np.mean(1 / (20 + x + w))
    return {
        "endogeneity": exogenous.compare().tests.loc["endogeneity", "pvalue"] <= 0.05,
        "equals 2SLS": rejects["curvature"],
        "Hansen": rejects.get("hansen", np.nan),
        "is linear": endogenous.first_stage().diagnostics["curvature_pvalue"].item() <= 0.05,
        "power for endogeneity": rejects["endogeneity"],
        "semi-elasticity covers": covers(endogenous.get_margeff("x", "eydx").conf_int(), truth),
    }


def sizes(reps):
    return {name: replicate(trial, cell, reps).astype(float).mean() for name, cell in CELLS.items()}


if __name__ == "__main__":
    main({"sizes": sizes}, __doc__)
