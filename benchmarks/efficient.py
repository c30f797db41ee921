"""The efficient estimator beside 2SLS and KMD, and beside its first step in the paper's designs."""

import os
from functools import partial

import first_stages
import numpy as np
import varying_effects
from monte_carlo import draw, main, replicate, warned

from kmdstats import KMDError, kmd

DESIGNS = first_stages.DESIGNS | varying_effects.DESIGNS
ESTIMATORS = {"2SLS": "2sls", "KMD": "kmd", "efficient": "efficient"}
FIGURE = os.path.join("docs", "figures", "efficient.png")
EVEN, UNEVEN = "homoskedastic", "heteroskedastic"
PAPER_CELLS = [
    (design, *cell)
    for design in (
        "regression",
        "boxcox_0",
        "boxcox_0.5",
        "boxcox_1",
        "iv_linear",
        "iv_exponential",
        "iv_mixed",
    )
    for cell in [(100, 3, UNEVEN), (200, 5, EVEN), (400, 10, UNEVEN)]
]


def estimates(rng, name):
    case = DESIGNS[name](rng)
    model = kmd(f"y ~ {case.regressors} | {case.instruments}", case.data, **case.model)
    row = {}
    for label, estimator in ESTIMATORS.items():
        res, has_warned = warned(partial(model.fit, estimator=estimator, **case.fit))
        row[label] = abs(res.params["x"] - case.truth)
        row[f"{label} covers"] = row[label] <= 1.959964 * res.bse["x"]
    row["efficient misses unwarned"] = not (row["efficient covers"] or has_warned)
    return row


def design_table(reps):
    """Median errors over that of 2SLS, coverage, and the share of misses without a warning."""
    rows = {}
    for name in DESIGNS:
        found = replicate(estimates, (name,), reps)
        errors = found[list(ESTIMATORS)].median()
        shares = found.drop(columns=list(ESTIMATORS)).mean()
        rows[name] = {"2SLS error": errors["2SLS"], **errors / errors["2SLS"], **shares}
    plot(rows)
    return rows


def plot(rows):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 10.5), layout="constrained")
    error, coverage = figure.subplots(1, 2, sharey=True)
    styles = {"2SLS": ("s", "#b5451b"), "KMD": ("^", "0.55"), "efficient": ("o", "#16365c")}
    for label, (marker, colour) in styles.items():
        for panel, key in ((error, label), (coverage, f"{label} covers")):
            values = [row[key] for row in rows.values()]
            panel.scatter(values, list(rows), 24, colour, marker=marker, label=label, zorder=2)
    error.set(xscale="log", xlabel="median error over that of 2SLS")
    error.set_xticks([0.1, 0.3, 1, 3, 10], ["0.1", "0.3", "1", "3", "10"])
    error.set_xticks([], minor=True)
    error.set_ylim(len(rows) - 0.4, -0.6)
    coverage.set(xlabel="coverage of the 95% interval", xlim=(-0.03, 1.02))
    for panel, mark in ((error, 1), (coverage, 0.95)):
        panel.axvline(mark, color="0.3", linewidth=0.8, zorder=1)
        panel.axhline(len(first_stages.DESIGNS) - 0.5, color="0.3", linewidth=0.8, linestyle=":")
        panel.grid(axis="y", color="0.92", zorder=0)
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *error.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(FIGURE, dpi=100)


def both_steps(rng, *cell):
    sample = draw(rng, *cell)
    truth = np.array(list(sample.truth.values()))
    try:
        first = sample.model().fit()
        fits = {"KMD": first, "efficient": first.efficient()}
    except KMDError:
        return {"refused": 1.0}
    row = {"refused": 0.0}
    for label, res in fits.items():
        errors = res.params.to_numpy() - truth
        row |= {(label, j): error**2 for j, error in enumerate(errors)}
        row[f"{label} covers"] = np.mean(np.abs(errors) <= 1.959964 * res.bse.to_numpy())
    return row


def paper_table(reps):
    """RMSE of the last parameter, which is λ or θ, and the efficient step's over the first's."""
    rows = {}
    for cell in PAPER_CELLS:
        means = replicate(both_steps, cell, reps).mean()
        first, second = (
            np.sqrt([value for key, value in means.items() if key[0] == label])
            for label in ("KMD", "efficient")
        )
        rows["`{}`, n = {}, p = {}, {}".format(*cell)] = {
            "RMSE ratio, last parameter": second[-1] / first[-1],
            "largest ratio": (second / first).max(),
            "mean ratio": (second / first).mean(),
            **means[["KMD covers", "efficient covers", "refused"]],
        }
    return rows


if __name__ == "__main__":
    main({"designs": design_table, "paper": paper_table}, __doc__)
