"""Small results that between them use every tag of a saved format, and what each must give.

To add a format's files, install its release and run ``python released.py FOLDER``.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics.pairwise import rbf_kernel

from kmdstats import KMD, kernels, kmd

N = 90


def simulated():
    rng = np.random.RandomState(0)  # its stream is frozen
    z, z2, w, v, e = rng.standard_normal((5, N))
    x, row = 2 * z + 0.5 * z2 + v, np.arange(N)
    columns = {
        "y": 1 + x + 0.5 * w + 0.8 * v + 0.6 * e,
        "y2": 2 - x + e,
        "ye": np.exp(0.5 + 0.2 * x) + 0.1 * (v + e),
        "x": x,
        "z": z,
        "z2": z2,
        "w": w,
        "gappy": np.where(row % 15 == 0, np.nan, w),
        "g": rng.choice(["a", "b", "c"], N),
        "firm": row % 30,
        "year": 2000 + row % 4,
        "flag": row % 7 < 3,
        "wt": rng.randint(1, 4, N),
        "grade": pd.Categorical.from_codes(row % 3, ["low", "mid", "high"], ordered=True),
        "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(40 * (row % 5), "D"),
    }
    return with_more_types(pd.DataFrame(columns))


def with_more_types(data):
    """Columns of the types that format 2 added, in a panel of 15 units and 6 periods."""
    row = np.arange(N)
    return data.assign(
        count=np.round(np.exp(0.5 + 0.15 * data.x) * (1 + row % 3) / 2),
        unit=row % 15,
        month=pd.Timestamp("2020-01-31") + pd.to_timedelta(28 * (row // 15), "D"),
        quarter=pd.period_range("2020Q1", periods=6, freq="Q")[row // 15],
        spell=pd.to_timedelta(row % 4, "D"),
        band=pd.cut(data.w, [-9, 0, 9]).astype("interval"),
        kids=pd.array(np.where(row == 7, None, row % 3), "Int64"),
        town=pd.array(np.array(["north", "south"])[row % 2], "string"),
        rare=pd.arrays.SparseArray(1.0 * (row % 9 == 0)),
    )


def later_results(data):
    """What release 0.2.0 added: estimators, families, time, slopes and more column types."""
    by_unit = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    return {
        "poisson": kmd("count ~ x | z", data, controls="w", absorb="g", family="poisson").fit(
            **by_unit
        ),
        "multiplicative": kmd("ye ~ x | z", data, family="multiplicative").fit(estimator="2sls"),
        "quantile": kmd("y ~ x | z", data, controls="w", quantile=0.5).fit(estimator="efficient"),
        "panel": kmd("y ~ x | z + lag(z2)", data, absorb="g[w]", time="month", unit="unit").fit(
            estimator="2sls", cov_type="HAC"
        ),
        "periods": kmd("y ~ x | z", data, controls="diff(w)", time="quarter", unit="unit").fit(
            cov_type="hac-groupsum", cov_kwds={"maxlags": 1}
        ),
        "types": kmd(
            "y ~ x | z",
            data,
            controls="spell.dt.days + C(band) + kids + town + rare + pd.cut(z2, [-9, 0, 9])",
            standardize="whiten",
        ).fit(estimator="ols", cov_type="cluster-crv3", cov_kwds={"groups": "unit"}),
    }


def outcomes(res, data):
    """What users pickle beside a result."""
    return {
        "comparison": res.compare(),
        "first_stage": res.first_stage(),
        "margins": res.get_margeff("x"),
        "prediction": res.get_prediction(data[:3]),
        "robust_set": res.weak_iv_conf_set(),
        "contrast": res.t_test("x = 1"),
        "summary": res.summary(),
    }


def results(data):
    days = pd.date_range("2000-01-01", periods=N)
    by_firm = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    y, x = data.y.to_numpy(), data.x.to_numpy()
    tanh = np.tanh  # noqa: F841 (a formula calls it)
    return {
        "system": kmd("y + y2 ~ center(x) | z + g", data, controls="gappy + g", weights="wt").fit(
            cov_type="HC1", use_t=True
        ),
        "effects": kmd(
            "y ~ x | z + z2",
            data.set_index(["firm", "year"]),
            controls="bs(w, df=4)",
            absorb="firm + year:flag",
            approximation="lowrank",
            rank=9,
        ).fit(**by_firm),
        "nonlinear": kmd(
            "ye = exp(a + b*x) + c | z",
            data.set_axis(days.tz_localize("Europe/Paris")),
            start={"a": 0, "b": 0},
            bounds={"b": (-1, 1)},
            fixed={"c": 0},
            kernel="laplace",
        ).fit(cov_type="HAC", cov_kwds={"maxlags": 2}),
        "labels": kmd(
            "y ~ x | z",
            data.set_axis(days.to_period("D")),
            controls="I(grade >= 'mid') + I(date >= '2020-03-01'):w + year.astype(str) + tanh(w)",
            kernel="matern",
        ).fit(),
        "dates": kmd(
            "y ~ x | z",
            data.set_axis(days.date),
            controls="C(date) + date.str.startswith('2020-01'):w + I(flag + flag)",
            kernel="distance",
            subset=np.arange(N) > 4,
        ).fit(statistic="U"),
        "arrays": KMD(
            data.y.set_axis(pd.interval_range(0, N)),
            np.c_[np.ones(N), x],
            data.z.to_numpy(),
            kernel=kernels.Indicator(),
        ).fit(),
        "own_kernel": kmd("y ~ x | z", data, kernel=rbf_kernel).fit(cov_type="misspecified"),
        "efficient": kmd("y ~ x | z + z2", data, controls="w").fit().efficient(),
        "function": KMD.from_residuals(lambda p: y - p.a - p.b * x, data.z, {"a": 0, "b": 0}).fit(),
    }


def new_rows(name, data):
    if name == "periods":
        return data[data.unit == 3]  # a difference needs the period before
    return np.c_[np.ones(5), data.x[6:11]] if name == "arrays" else data[6:11]


def answers(name, res, data, has_rows):
    """What a user can ask of the result, as lists of numbers."""
    found = {
        "params": res.params,
        "bse": res.bse,
        "strength": res.strength,
        "default_test": res.spec_test().pvalue,
        "wald": res.wald_test(np.eye(len(res.params))[:2]).statistic,
    }
    if name != "function":
        found["predict"] = res.predict(new_rows(name, data))
    if has_rows:
        found["resid"] = np.asarray(res.resid)[:5]
        found["spectral_test"] = res.spec_test("spectral").pvalue
        value = res.params[res.strength.index] if len(res.strength) else 1.0
        found["weak_iv_test"] = res.weak_iv_test(value, n_boot=99).statistic
    return {key: np.ravel(value).tolist() for key, value in found.items()}


def write(folder):
    data, expected = simulated(), {}
    for name, res in (results(data) | later_results(data)).items():
        expected[name] = answers(name, res, data, True)
        expected[name]["index"] = [str(label) for label in res.resid.index[:3]]
        res.save(folder / f"{name}.pickle")
        if name in ("effects", "labels", "poisson"):
            res.save(folder / f"{name}-bare.pickle", remove_data=True)
    model = kmd("y ~ x | z + z2", data, controls="w")
    (folder / "model.pkl").write_bytes(pickle.dumps(model))
    (folder / "outcomes.pkl").write_bytes(pickle.dumps(outcomes(model.fit(), data)))
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
