"""The optimiser against a grid; coverage of the delta method and under wrong models."""

import numpy as np
from monte_carlo import covers, draw, main, replicate
from scipy.spatial.distance import pdist, squareform

from kmdstats import KMD, boxcox, kmd


def gram(X):
    distances = pdist((X - X.mean(axis=0)) / X.std(axis=0, ddof=1))
    return np.exp(-((squareform(distances) / np.median(distances)) ** 2))


def against_grid(rng, design):
    if design == "Domínguez–Lobato":
        x = rng.normal(1, 1, 100)
        data = {"x": x, "y": 1.25**2 * x + 1.25 * x**2 + rng.standard_normal(100)}
        model = kmd("y = t**2*x + t*x**2", data, start={"t": -3}, bounds={"t": (-5, 5)})
        grid = np.linspace(-5, 5, 1001)[:, None]
        K, residuals = gram(x[:, None]), data["y"] - grid**2 * x - grid * x**2
    elif design == "iv_exponential":
        sample = draw(rng, design, 100, 3)
        model, arrays = sample.model(), sample.arrays
        grid = np.linspace(-3, 3, 1201)[:, None]
        K, residuals = gram(arrays["Z"]), arrays["y"] - np.exp(1 + grid * arrays["x"])
    else:
        sample = draw(rng, design, 100, 3)
        model, K = sample.model(), gram(sample.arrays["X"])
        X = np.column_stack([np.ones(100), sample.arrays["X"]])
        outcomes = boxcox(sample.arrays["y"], np.linspace(-2.001, 2.999, 1001)[:, None])
        residuals = outcomes - outcomes @ K @ X @ np.linalg.solve(X.T @ K @ X, X.T)
    res = model.fit()
    worse = res.objective > np.sum(residuals @ K * residuals, axis=1).min() / 100**2 * (1 + 1e-8)
    flagged = "WARNING" in res._repr_html_()
    return {
        "worse than the grid": worse,
        "silently worse": worse and not flagged,
        "flagged": flagged,
    }


def optimiser_table(reps):
    designs = ["iv_exponential", "boxcox_0", "boxcox_0.5", "boxcox_1", "Domínguez–Lobato"]
    return {design: replicate(against_grid, (design,), reps).mean() for design in designs}


def delta_method(rng, design, p, errors):
    sample = draw(rng, design, 400, p, errors)
    res, truth = sample.model().fit(), next(iter(sample.truth.values()))
    interval = res.delta_method(f"exp({res.params.index[0]})").conf_int()
    return {"covers": covers(interval, np.exp(truth))}


def delta_method_table(reps):
    cells = [
        ("regression", 10, "homoskedastic"),
        ("regression", 3, "heteroskedastic"),
        ("iv_exponential", 3, "homoskedastic"),
    ]
    return {"{}, p = {}, {}".format(*c): replicate(delta_method, c, reps).mean() for c in cells}


def wrong_model(rng, n, formula):
    x = rng.uniform(-2, 2, n)
    data = {"x": x, "y": 1 + x + 0.5 * x**2 + np.sin(3 * x) + rng.standard_normal(n)}
    start = {"a": 0.0, "b": 0.0} if "=" in formula else None
    return kmd(formula, data, start=start).fit(cov_type="misspecified")


def misspecified(rng, formula, slope, objective):
    res = wrong_model(rng, 400, formula)
    return {
        "slope covered": covers(res.conf_int().iloc[1], slope),
        "objective covered": covers(res.objective_conf_int(), objective),
    }


def pseudo_true(formula):
    """The population minimum, from the exact conditional mean on a fine even grid."""
    x = (np.arange(2_000) + 0.5) / 500 - 2
    start = {"a": 0.0, "b": 0.0} if "=" in formula else None
    res = kmd(formula, {"x": x, "y": 1 + x + 0.5 * x**2 + np.sin(3 * x)}, start=start).fit()
    return round(res.params.iloc[1], 6), round(res.objective, 6)


def misspecified_table(reps):
    return {
        f"`{formula}`": replicate(misspecified, (formula, *pseudo_true(formula)), reps).mean()
        for formula in ("y ~ x", "y = exp(a + b*x)")
    }


def local_power(rng, size):
    X, errors = rng.standard_normal((400, 2)), rng.standard_normal(400)
    y, drift, exog = X.sum(axis=1) + errors, size * X[:, 0] ** 2, np.column_stack([np.ones(400), X])
    drifted = KMD(y + drift / 20, exog).fit().spec_test("bootstrap", n_boot=399, rng=rng)
    return {
        "local_power": KMD(y, exog).fit().local_power(drift),
        "simulated": drifted.pvalue <= 0.05,
    }


def power_table(reps):
    return {f"drift {size}x₁²": replicate(local_power, (size,), reps).mean() for size in (1.5, 3)}


if __name__ == "__main__":
    tables = {
        "optimiser": optimiser_table,
        "delta_method": delta_method_table,
        "misspecified": misspecified_table,
        "power": power_table,
    }
    main(tables, __doc__)
