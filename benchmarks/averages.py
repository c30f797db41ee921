"""Coverage of the intervals for weights and complier means, and size of the test of agreement.

The truth is each estimator's own value in one sample of 400,000 rows. Where the efficient estimator
declines its curve, it reports the weights of linear IV, whose limit is that of 2SLS.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from monte_carlo import main, replicate

from kmdstats import kmd

ESTIMATORS = ("2sls", "kmd", "efficient")


def draw(rng, n, size):
    """A treatment of 0 to 3 steps, with a bent first stage, in clusters of that ``size``."""
    cluster = np.arange(n) // size
    own, shared = rng.standard_normal((5, n)), rng.standard_normal((5, n // size))[:, cluster]
    z, z2, w, v, e = own if size == 1 else 0.85 * own + 0.527 * shared
    latent = (0.6 + 0.2 * (w > 0)) * z + 0.7 * (z**2 - 1) + 0.3 * z2 + 0.3 * w + v
    x = np.sum(latent[:, None] > [-1, 0, 1.5], axis=1)
    columns = {"x": x, "z": z, "z2": z2, "w": w, "cluster": cluster, "y": x + w + 0.5 * v + e}
    return pd.DataFrame(columns).eval("varying = y + 0.25 * x * (w > 0)")


def _fit(data, estimator, size, outcome="y"):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}} if size > 1 else {}
    model = kmd(f"{outcome} ~ x | z + z2", data, controls="w")
    return model.fit(estimator=estimator, use_t=True, **options)


def _numbers(res):
    """By kind: the estimates and their standard errors. Then the two tests' p-values."""
    by_instrument, by_covariate = (
        res.decompose(f"1 * ({name} > -0.7) + ({name} > 0) + ({name} > 0.7)") for name in "zw"
    )
    steps = res.treatment_weights().table
    people = res.compliers(["w", "w > 0"]).table
    numbers = {
        "weights by instrument": by_instrument.table[["weight", "weight_error"]],
        "by covariate": by_covariate.table[["weight", "weight_error"]],
        "groups' estimates": by_covariate.table[["estimate", "std_error"]],
        "steps": steps[["weight", "std_error"]],
        "complier means": people[["complier_mean", "std_error"]],
    }
    tests = [found.equality_test.pvalue for found in (by_instrument, by_covariate)]
    return {kind: table.to_numpy().T for kind, table in numbers.items()}, tests


def one_sample(rng, estimator, size, truths, linear=None):
    data = draw(rng, 2_000, size)
    res = _fit(data, estimator, size)
    numbers, pvalues = _numbers(res)
    if linear and res._record.details["Curve"] != "taken":
        truths = linear
    critical = np.ptp(res.conf_int().loc["x"]) / (2 * res.bse["x"])
    row = {
        kind: np.mean(np.abs(values - truth) <= critical * errors)
        for (kind, (values, errors)), truth in zip(numbers.items(), truths)
    }
    varying = _fit(data, estimator, size, "varying").decompose("w > 0").equality_test.pvalue
    labels = ["size, by instrument", "size, by covariate", "power"]
    return row | {label: p <= 0.05 for label, p in zip(labels, [*pvalues, varying])}


def _truths(estimator):
    large = _fit(draw(np.random.default_rng(0), 400_000, 1), estimator, 1)
    return [values.round(4).tolist() for values, _ in _numbers(large)[0].values()]


def coverage(estimator, reps):
    truths = [_truths(estimator)]
    if estimator == "efficient":
        truths.append(_truths("2sls"))
    return {
        label: replicate(one_sample, (estimator, size, *truths), reps).mean()
        for label, size in [("independent rows", 1), ("50 clusters", 40)]
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main({name: partial(coverage, name) for name in ESTIMATORS}, __doc__, 300)
