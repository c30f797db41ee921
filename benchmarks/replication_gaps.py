"""Tests of the explanations that the manual gives for gaps to the paper's figures."""

from itertools import product

import numpy as np
import pandas as pd
from monte_carlo import covers, draw, main, replicate, warned

from kmdstats import kmd
from kmdstats.simulation import published


def paper(method, design, n, p, errors="homoskedastic", data="true_model"):
    """The published figures of a cell, by measure and parameter."""
    figures = published.figures().set_index(["method", "design", "n", "p", "errors", "data"])
    rows = figures.loc[[(method, design, n, p, errors, data)]]
    return rows.set_index(["measure", "parameter"])["published"]


def rejects(res, rng, **options):
    return res.spec_test("bootstrap", rng=rng, **options).pvalue <= 0.05


def power_estimate(rng, *cell):
    res, did_warn = warned(draw(rng, "boxcox_1", *cell).model().fit)
    return {"error": res.params["lam"] - 1, "warned": did_warn}


def box_cox_table(reps):
    """KMD at λ = 1, with and without the samples whose global minimum has a negative power."""
    rows = {}
    for n in (100, 200):
        fits = replicate(power_estimate, (n, 10), reps)
        negative = fits["error"] < -1
        rows[f"n = {n}"] = {
            "negative": negative.mean(),
            "of these, warned": fits["warned"][negative].mean(),
            "λ RMSE": np.sqrt(np.mean(fits["error"] ** 2)),
            "without them": np.sqrt(np.mean(fits["error"][~negative] ** 2)),
            "published": paper("kmd", "boxcox_1", n, 10)["rmse", "lambda"],
        }
    return rows


def both_kernels(rng, *cell):
    sample, row = draw(rng, "iv_mixed", *cell), {}
    for name, options in {"product": {}, "Gaussian": {"kernel": "gaussian"}}.items():
        res = sample.model(**options).fit()
        row[f"{name}: bias"] = res.params["theta"] - 0.5
        row[f"{name}: coverage"] = covers(res.conf_int(), 0.5)
    return row


def mixed_coverage_table(reps):
    """The product kernel that the paper describes, and a Gaussian kernel on every column."""
    rows = {}
    for n in (100, 200):
        goal = paper("kmd", "iv_mixed", n, 10)
        rows[f"n = {n}"] = {
            **replicate(both_kernels, (n, 10), reps).mean(),
            **{f"published {name}": goal[name, "theta"] for name in ("bias", "coverage")},
        }
    return rows


def both_minima(rng, design, n, p):
    sample = draw(rng, design, n, p)
    truth = pd.Series(sample.truth)
    fits = {
        side: sample.model(kernel="indicator", **options).fit().params.to_numpy() - truth
        for side, options in {
            "global": {},
            "negative": {"start": {"lam": -0.5}, "bounds": {"lam": (-3, -0.01)}},
        }.items()
    }
    return {f"{side} {label}": e for side, errors in fits.items() for label, e in errors.items()}


def shin_table(reps):
    """Mix in the minimum at a negative power until λ has the published RMSE; see the rest."""
    rows = {}
    for design in ("boxcox_0.5", "boxcox_1"):
        errors, goal = (
            replicate(both_minima, (design, 200, 3), reps),
            paper("shin_md", design, 200, 3),
        )
        sides = [errors.filter(like=side).to_numpy() for side in ("global", "negative")]
        means, squares = (np.mean(np.power(sides, power), axis=1) for power in (1, 2))
        needed = (goal["rmse", "lambda"] ** 2 - squares[0, -1]) / np.ptp(squares[:, -1])
        for label, share in {"ours": 0.0, "mixed": needed}.items():
            bias, rmse = [1 - share, share] @ means, np.sqrt([1 - share, share] @ squares)
            figures = [share, rmse[-1], bias[-1], rmse[1:-1].mean(), np.linalg.norm(bias[1:-1])]
            rows[f"`{design}`, {label}"] = figures
        keys = [(measure, name) for name in ("lambda", "beta") for measure in ("rmse", "bias")]
        rows[f"`{design}`, published"] = [np.nan, *goal[keys]]
    columns = ["share at the other minimum", "λ RMSE", "λ bias", "β RMSE", "β bias"]
    return {label: dict(zip(columns, figures)) for label, figures in rows.items()}


def doubled_model(rng, cell, categories, **options):
    """The mixed design with twice the omitted term that the paper states."""
    arrays = draw(rng, "iv_mixed", *cell).arrays
    x, omitted = arrays["x"], 0.2 * arrays["parts"][2]
    y = arrays["y"] + np.exp(1 + 0.5 * x) * np.expm1(omitted)
    columns = {f"z{j}": column for j, column in enumerate(arrays["Z"].T)}
    terms = (f"C({z})" if categories and set(v) == {0, 1} else z for z, v in columns.items())
    formula, data = "y = exp(1 + t*x) | " + " + ".join(terms), {"y": y, "x": x, **columns}
    return kmd(formula, data, start={"t": 0}, **options)


def doubled_kmd(rng, *cell):
    return {"KMD, δ = 0.2": rejects(doubled_model(rng, cell, True).fit(), rng)}


def doubled_alternative(rng, *cell):
    res = doubled_model(rng, cell, False, kernel="indicator").fit()
    return {"Domínguez–Lobato, δ = 0.2": rejects(res, rng)}


def mixed_power_table(reps):
    rows = {}
    for cell in product([200], (3, 5, 10), ("homoskedastic", "heteroskedastic")):
        row = rows["p = {1}, {2}".format(*cell)] = {}
        for method, experiment in {
            "kmd": doubled_kmd,
            "dominguez_lobato": doubled_alternative,
        }.items():
            row.update(replicate(experiment, cell, reps).mean())
            row[f"published {method}"] = paper(method, "iv_mixed", *cell, "alternative").iloc[0]
    return rows


def both_searches(rng, n, p):
    sample, width = draw(rng, "iv_mixed", n, p, "heteroskedastic"), np.sqrt(2) * n ** (-1 / (p + 4))
    searches = {"local": None, "global on (−2, 2)": {"theta": (-2, 2)}}
    return {
        name: sample.model(bandwidth=width, bounds=bounds).fit(statistic="U").params["theta"] - 0.5
        for name, bounds in searches.items()
    }


def smooth_table(reps):
    """The RMSE of `smd_hdim` by how widely its minimum is sought."""
    rmse = np.sqrt((replicate(both_searches, (100, 5), reps) ** 2).mean())
    goal = paper("smd_hdim", "iv_mixed", 100, 5, "heteroskedastic")["rmse", "theta"]
    return {"RMSE": {**rmse, "published": goal}}


def both_multipliers(rng, *cell):
    res = draw(rng, "boxcox_0", *cell).model(kernel="indicator").fit()
    return {kind: rejects(res, rng, multiplier=kind) for kind in ("mammen", "rademacher")}


def multiplier_table(reps):
    """How much the Domínguez–Lobato test depends on its multipliers at p = 10."""
    cell = (400, 10, "homoskedastic", "quadratic")
    goal = paper("dominguez_lobato", "boxcox_0", *cell).iloc[0]
    return {"quadratic": {**replicate(both_multipliers, cell, reps).mean(), "published": goal}}


if __name__ == "__main__":
    tables = {
        "box_cox": box_cox_table,
        "mixed_coverage": mixed_coverage_table,
        "shin": shin_table,
        "mixed_power": mixed_power_table,
        "smooth": smooth_table,
        "multipliers": multiplier_table,
    }
    main(tables, __doc__)
