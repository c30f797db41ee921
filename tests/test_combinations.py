"""Every pair of options, through every method: it works and survives saving, or is refused."""

import pickle
import re
from itertools import combinations, product

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from kmdstats import kmd
from kmdstats.errors import UnsupportedError

CHOICES = {
    "model": {
        "linear": {"formula": "y ~ x | z + z2"},
        "fixed": {"formula": "y ~ x + z2 | z + z2", "fixed": {"z2": 0}},
        "nonlinear": {"formula": "ye = exp(0.5 + b*x) | z + z2", "start": {"b": 0}},
        "system": {"formula": "y + y2 ~ x | z + z2", "equation_weights": "inverse_variance"},
        "shared": {
            "formula": {"a": "y = 1 + b*x | z + z2", "c": "y2 = 2 - b*x | z + z2"},
            "start": {"b": 0},
            "bounds": {"b": (-3, 3)},
            "equation_weights": [1, 2],
        },
    },
    "kernel": {
        "narrow": {"bandwidth": 1.0, "standardize": False},
        **{name: {"kernel": name} for name in ("laplace", "matern", "distance", "indicator")},
        "callable": {"kernel": lambda A, B: (1 + A @ B.T) ** 3},
    },
    "gram": {"auto": {}, "lowrank": {"approximation": "lowrank", "rank": 40}},
    "partial": {
        "plain": {},
        "controls": {"controls": "w + g"},
        "absorb": {"absorb": "g + d"},
        "both": {"controls": "w", "absorb": "g"},
    },
    "rows": {"all": {}, "weights": {"weights": "wt"}, "subset": {"subset": np.arange(300) > 40}},
    "covariance": {
        "HC0": {},
        "HC1": {"cov_type": "HC1", "use_t": True},
        "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}},
        "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
        "HC3": {"cov_type": "HC3"},
        "crv3": {"cov_type": "cluster-crv3", "cov_kwds": {"groups": "firm"}},
        "chosen": {"cov_type": "HAC"},
        "groupsum": {"cov_type": "hac-groupsum"},
        "misspecified": {"cov_type": "misspecified"},
        "misspecified-cluster": {"cov_type": "misspecified", "cov_kwds": {"groups": "firm"}},
    },
    "statistic": {"V": {}, "U": {"statistic": "U"}},
}
# The lines of the plane modulo 7 meet in every pair of levels of any two columns. The covariances
# beyond the seventh run along lines of their own.
CASES = [
    tuple(
        list(names)[a if key == "covariance" and a > 6 else (a + (j - 5) * b) % 7 % len(names)]
        for j, (key, names) in enumerate(CHOICES.items())
    )
    for a, b in product(range(len(CHOICES["covariance"])), range(7))
]


def profiled_u_objective(res):
    panel = Figure().subplots()
    res.plot_objective(res.strength.index[0], ax=panel, values=[0.3, 1])
    return panel.lines[1].get_ydata()


def refitted(res, estimator, covariance):
    other = res.model.fit(estimator=estimator, **covariance)
    other = pickle.loads(pickle.dumps(other))
    return [*other.bse.dropna(), *other.strength, *np.ravel(other.resid), len(str(other.summary()))]


TESTS = {
    **{
        method: lambda res, method=method: res.spec_test(method, n_boot=19).statistic
        for method in ("bootstrap", "spectral", "corrected", "adaptive")
    },
    "local_power": lambda res: res.local_power(0 * res.resid + 1),
    "weak_iv_test": lambda res: res.weak_iv_test(res.params[res.strength.index], n_boot=19).pvalue,
}
METHODS = {
    **TESTS,
    "wild_test": lambda res: res.wild_test({res.strength.index[0]: 1}, n_boot=19).statistic,
    "efficient": lambda res: res.efficient().bse.dropna(),
    "objective_conf_int": lambda res: res.objective_conf_int(),
    "get_prediction": lambda res: res.get_prediction().se_mean,
    "plot_objective": profiled_u_objective,
    "first_stage": lambda res: res.first_stage().bse,
    "compare": lambda res: [each.params for each in res.compare().results.values()],
    "sensitivity": lambda res: res.sensitivity(kernels="matern", bandwidths=2).table["estimate"],
    "get_margeff": lambda res: res.get_margeff("x", "dyex").margeff_se,
    "wald_test_terms": lambda res: res.wald_test_terms().table["statistic"],
}


def refusal(method, case):
    """The option that the manual says ``method`` is refused for, if any."""
    _, kernel, _, partial, _, covariance, _ = case
    is_system = case[0] in ("system", "shared")
    draws_multipliers = method in ("bootstrap", "corrected", "adaptive")
    if covariance == "two-way" and (draws_multipliers or (method == "weak_iv_test" and is_system)):
        return "two-way"
    if method == "wild_test" and covariance not in ("HC0", "HC1", "HC3", "cluster", "crv3"):
        return "independent rows or one-way"
    if method == "efficient" and "misspecified" in covariance:
        return "cov_type"
    if method == "objective_conf_int" and kernel == "indicator":
        return "indicator"
    return "absorb=" if method == "get_prediction" and partial in ("absorb", "both") else None


def test_the_cases_hold_every_pair():
    for (i, first), (j, second) in combinations(enumerate(CHOICES.values()), 2):
        assert {(case[i], case[j]) for case in CASES} == set(product(first, second))


@pytest.mark.filterwarnings("ignore::kmdstats.errors.WeakInstrumentWarning")
@pytest.mark.parametrize("case", CASES, ids=" ".join)
@pytest.mark.filterwarnings("ignore:Few effective", "ignore:Diagonal bias")
def test_options_combine_or_are_refused_by_name(data, case):
    *stated, covariance, statistic = (names[name] for names, name in zip(CHOICES.values(), case))
    data = data.assign(t=data.index // 5, unit=data.index % 5)
    stated.append({"time": "t", "unit": "unit"} if case[5] in ("chosen", "groupsum") else {})
    model = kmd(data=data, **{key: value for part in stated for key, value in part.items()})
    if "indicator" in case and "misspecified" in case[5]:
        with pytest.raises(UnsupportedError, match=r"misspecified.*indicator"):
            model.fit(**covariance, **statistic)
        return
    res = model.fit(**covariance, **statistic)
    slope, truth = res.strength.index[0], 0.3 if case[0] == "nonlinear" else 1.0
    assert abs(res.params[slope] - truth) < 4 * res.bse[slope]
    loaded = pickle.loads(pickle.dumps(res))
    for estimator in ("ols", "2sls"):
        assert np.isfinite(refitted(res, estimator, covariance)).all()
    for name, method in METHODS.items():
        if reason := refusal(name, case):
            with pytest.raises(UnsupportedError, match=re.escape(reason)):
                method(res)
        else:
            found = method(res)
            assert np.isfinite(np.asarray(found)).all(), name
            assert_allclose(method(loaded), found, rtol=1e-6, atol=1e-12, err_msg=name)
