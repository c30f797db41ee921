"""Size, coverage and power with controls, clusters, serial dependence and weak instruments."""

import numpy as np
import statsmodels.api as sm
from ivmodels.tests import residual_prediction_test
from monte_carlo import covers, main, replicate, warned
from scipy.signal import lfilter
from sklearn.ensemble import RandomForestRegressor
from statsmodels.stats.diagnostic import linear_reset

from kmdstats import KMD, kmd

FIRST_STAGES = {
    "0": lambda z: 0 * z,
    "0.2z": lambda z: 0.2 * z,
    "0.5z": lambda z: 0.5 * z,
    "0.4z²": lambda z: 0.4 * z**2,
    "z": lambda z: z,
}
OMITTED = {
    "none": lambda X: 0.0,
    "0.6 sin(4x₁)": lambda X: 0.6 * np.sin(4 * X[:, 0]),
    "0.8·1(abs(x₁) ≤ 0.5)": lambda X: 0.8 * (np.abs(X[:, 0]) <= 0.5),
    "0.3x₁x₂": lambda X: 0.3 * X[:, 0] * X[:, 1],
}


def regression(rng, n, p, omitted="none", heteroskedastic=True):
    """The paper's regression design, with an intercept."""
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(0.5**lags).T
    error = np.exp(0.25 * X[:, 0] * heteroskedastic) * rng.standard_normal(n)
    return 1 + X.sum(axis=1) + OMITTED[omitted](X) + error, sm.add_constant(X)


def instrumented(rng, n, count, first_stage):
    """x = f(z) + 0.2ΣW + v and y = x + 0.2ΣW + 0.8v + 0.6e, all normal."""
    W, (z, v, e) = rng.standard_normal((count, n)), rng.standard_normal((3, n))
    x = FIRST_STAGES[first_stage](z) + 0.2 * W.sum(axis=0) + v
    controls = {f"w{j}": column for j, column in enumerate(W)}
    y = x + 0.2 * W.sum(axis=0) + 0.8 * v + 0.6 * e
    return {"y": y, "x": x, "z": z, **controls}, " + ".join(controls)


def rejections(fit, name, rng):
    """The default, the paper's and the spectral test, and the interval for a coefficient of 1."""
    res, fit_warned = warned(fit)
    paper, test_warned = warned(lambda: res.spec_test("bootstrap", n_boot=399, rng=rng))
    return {
        "default": res.spec_test(rng=rng).pvalue <= 0.05,
        "paper's": paper.pvalue <= 0.05,
        "coverage": covers(res.conf_int().loc[name], 1),
        "fit warns": fit_warned,
        "paper's test warns": fit_warned or test_warned,
    }


def regression_size(rng, n, p):
    return rejections(KMD(*regression(rng, n, p)).fit, "x1", rng)


def iv_size(rng, count, partial):
    data, controls = instrumented(rng, 200, count, "z")
    if partial:
        return rejections(kmd("y ~ x | z", data, controls=controls).fit, "x", rng)
    return rejections(kmd(f"y ~ {controls} | x | z", data).fit, "x", rng)


def dependent_fit(rng, kind, strength=1.0, endogenous=False):
    """A fit on 50 clusters of 6 rows, or on an AR(0.5) series of 400."""
    if kind == "HAC":
        z, w, v, e = lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal((4, 450)))[:, 50:]
        group, options = np.zeros(400), {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}
    else:
        group = np.repeat(np.arange(50), 6)
        z, w, v, e = (
            rng.standard_normal((4, 50))[:, group] + rng.standard_normal((4, 300))
        ) / 2**0.5
        options = {"cov_type": "cluster", "cov_kwds": {"groups": group}}
    x = strength * z + v
    data = {"y": x + w + e + 0.8 * v * endogenous, "x": x, "z": z, "w": w, "group": group}
    if not endogenous:
        return lambda: kmd("y ~ x + w", data).fit(**options)
    absorb = "group" if kind == "panel" else None
    return lambda: kmd("y ~ x | z", data, controls="w", absorb=absorb).fit(**options)


def dependent_size(rng, kind):
    return rejections(dependent_fit(rng, kind, endogenous=kind == "panel"), "x", rng)


def size_table(reps):
    sizes = [(100, 3), (100, 10), (100, 30), (200, 30)]
    cells = {f"regression, n = {n}, p = {p}": (regression_size, (n, p)) for n, p in sizes}
    cells |= {
        "IV, 30 in `controls=`": (iv_size, (30, True)),
        "IV, 15 controls in the kernel": (iv_size, (15, False)),
        "IV, 30 controls in the kernel": (iv_size, (30, False)),
        "regression, 50 clusters": (dependent_size, ("cluster",)),
        "IV, 50 clusters absorbed": (dependent_size, ("panel",)),
        "regression, HAC": (dependent_size, ("HAC",)),
    }
    return {label: replicate(*cell, reps).mean() for label, cell in cells.items()}


def many_controls(rng, first_stage):
    data, controls = instrumented(rng, 500, 15, first_stage)
    inside, inside_warned = warned(kmd(f"y ~ {controls} | x | z", data).fit)
    outside, outside_warned = warned(kmd("y ~ x | z", data, controls=controls).fit)
    W = sm.add_constant(np.column_stack([data[name] for name in controls.split(" + ")]))
    z = data["z"] - W @ np.linalg.lstsq(W, data["z"], rcond=None)[0]
    return {
        "in the kernel": covers(inside.conf_int().loc["x"], 1),
        "warns": inside_warned,
        "`controls=`": covers(outside.conf_int().loc["x"], 1),
        "warns ": outside_warned,
        "robust set": outside.weak_iv_test(1.0, rng=rng).pvalue > 0.05,
        "median error": abs(outside.params["x"] - 1),
        "2SLS's": abs(z @ data["y"] / (z @ data["x"]) - 1),
    }


def coverage_table(reps):
    rows = {}
    for stage in list(FIRST_STAGES)[:4]:
        found = replicate(many_controls, (stage,), reps)
        rows[f"f(z) = {stage}"] = {**found.mean(), **found[["median error", "2SLS's"]].median()}
    return rows


def dependent_tools(rng, kind):
    res = dependent_fit(rng, kind, strength=0.0, endogenous=True)()
    strong = dependent_fit(rng, kind, endogenous=True)()
    return {
        "robust set covers, no signal": res.weak_iv_test(1.0, n_boot=199, rng=rng).pvalue > 0.05,
        "mean strength, no signal": res.strength["x"],
        "spectral size": strong.spec_test("spectral", n_boot=1).pvalue <= 0.05,
        "adaptive size": strong.spec_test("adaptive", n_boot=199, rng=rng).pvalue <= 0.05,
    }


def dependence_table(reps):
    return {kind: replicate(dependent_tools, (kind,), reps).mean() for kind in ("cluster", "HAC")}


def power(rng, p, omitted):
    y, X = regression(rng, 200, p, omitted, heteroskedastic=False)
    res, seed = KMD(y, X).fit(), int(rng.integers(2**31))
    adaptive = res.spec_test("adaptive", rng=seed)
    forest = RandomForestRegressor(10, min_samples_leaf=5, random_state=seed)
    predicted = residual_prediction_test(X[:, 1:], X[:, 1:], y, nonlinear_model=forest, seed=seed)
    pvalues = {
        "paper's": res.spec_test("bootstrap", rng=seed).pvalue,
        "corrected": adaptive.components["the fitted kernel"],
        "adaptive": adaptive.pvalue,
        "RESET": linear_reset(sm.OLS(y, X).fit(), power=3, use_f=True).pvalue,
        "residual prediction": predicted[1],
    }
    return {name: pvalue <= 0.05 for name, pvalue in pvalues.items()}


def power_table(reps):
    cells = [(p, omitted) for p in (3, 10) for omitted in OMITTED]
    return {f"p = {p}, {term}": replicate(power, (p, term), reps).mean() for p, term in cells}


if __name__ == "__main__":
    tables = {
        "size": size_table,
        "coverage": coverage_table,
        "dependence": dependence_table,
        "power": power_table,
    }
    main(tables, __doc__)
