"""What must not change a result, for every method, family, estimator and covariance type."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from common_checks import EXEMPT, NUMBERS, SLOW_NUMBERS
from interface import is_ours
from numpy.testing import assert_allclose

from kmdstats import KMDResults, kmd
from kmdstats.errors import UnsupportedError
from kmdstats.fitting.estimators import ESTIMATORS
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.residuals.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")

UNITS, PERIODS = 20, 12
MODELS = {
    "linear": {"formula": "y"},
    **{name: {"formula": "count", "family": name} for name in FAMILIES},
    "quantile": {"formula": "y", "quantile": 0.4},
}
FITS = {
    "HC0": {},
    "HC1": {"cov_type": "HC1", "use_t": True},
    "HC2": {"cov_type": "HC2"},
    "HC3": {"cov_type": "HC3"},
    "nonrobust": {"cov_type": "nonrobust"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "t"]}},
    "crv3": {"cov_type": "cluster-crv3", "cov_kwds": {"groups": "unit"}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
    "chosen": {"cov_type": "HAC"},
    "groupsum": {"cov_type": "hac-groupsum"},
    "hac-panel": {"cov_type": "hac-panel", "cov_kwds": {"groups": "unit", "maxlags": 1}},
    "conley": {
        "cov_type": "conley",
        "cov_kwds": {"coordinates": ["lat", "lon"], "cutoff": 150, "maxlags": 1},
    },
    "misspecified": {"cov_type": "misspecified"},
}
LINEAR_ONLY = ("liml", "fuller")
# A Latin rectangle: every estimator meets every covariance, and both meet every model.
CASES = [
    ("linear" if estimator in LINEAR_ONLY else list(MODELS)[(i + j) % len(MODELS)], estimator, fit)
    for (i, estimator), (j, fit) in product(enumerate(ESTIMATORS), enumerate(FITS))
    if fit != "misspecified" or ESTIMATORS[estimator].allows_wrong_model
]
#: The cases that also run the slow methods: a different estimator and covariance for each model.
SLOW_CASES = [[case for case in CASES if case[0] == model][3 * j] for j, model in enumerate(MODELS)]
#: Methods that undo, within each cluster, the shrinkage from the controls and then the effects.
RESTORING = ("spec_test spectral", "local_power", "first_stage", "compare", "efficient")


@cache
def panel():
    """A bent first stage, uneven errors, and effects ``g`` that cross the units and periods."""
    rng = np.random.default_rng(0)
    n = UNITS * PERIODS
    z, z2, w, w2, v, e = rng.standard_normal((6, n))
    unit, t = np.divmod(np.arange(n), PERIODS)
    g = rng.permutation(n) % 6
    x = z + 0.5 * z2 + 0.5 * z**2 + 0.3 * w + 0.1 * g + 0.7 * v
    index = 0.3 * x + 0.2 * w + 0.1 * g
    columns = {"x": x, "z": z, "z0": z, "z2": z2, "w": w, "w2": w2, "g": g, "unit": unit, "t": t}
    columns["y"] = 10 + 3 * index + 0.4 * v + 0.7 * e * np.exp(0.3 * z)
    columns["count"] = rng.poisson(np.exp(1 + index + 0.1 * v))
    return pd.DataFrame(columns).assign(wt=rng.integers(1, 3, n), lat=unit % 5, lon=3 * (unit // 5))


def fitted(case, data, instruments="z + z2", **options):
    model, estimator, fit = case
    stated = {"controls": "w + w2 + C(g)", "weights": "wt", "time": "t", "unit": "unit"}
    stated |= MODELS[model] | options
    stated["formula"] += f" ~ x | {instruments}"
    return kmd(data=data, **stated).fit(estimator=estimator, **FITS[fit])


def methods(case):
    return NUMBERS | SLOW_NUMBERS if case in SLOW_CASES else NUMBERS


def answer(numbers, res, data):
    """The numbers, or None if the method is refused."""
    try:
        return np.ravel(np.asarray(numbers.of(res, data), dtype=float))
    except UnsupportedError:
        return None


def refusals(case):
    """The methods that the manual says are refused."""
    fit = case[2]
    refused = set()
    if fit in ("two-way", "HAC", "chosen", "groupsum", "hac-panel", "conley", "misspecified"):
        refused |= {"wild_test", "wild_conf_int"}
    if fit == "misspecified":
        refused.add("efficient")
    if case[0] != "linear":
        refused |= {
            "compliers",
            "treatment_weights",
            "plausibly_exogenous",
            "weak_iv_test analytic",
        }
    if case[1] == "ols":
        refused.add("plausibly_exogenous")
    return refused


def assert_unchanged(case, expected, res, data, tolerance=lambda name, numbers: 1e-5, unit=1.0):
    """A relative ``tolerance`` of None leaves a method out."""
    for name, numbers in methods(case).items():
        if expected[name] is not None and (rtol := tolerance(name, numbers)):
            found = answer(numbers, res, data)
            assert found is not None, name
            assert_allclose(found / unit**numbers.units, expected[name], rtol, 1e-9, err_msg=name)


def reordered(case, expected):
    """Shuffled rows among others that ``subset`` leaves out, with dates for the periods."""
    others = panel().assign(unit=lambda d: d.unit + UNITS, y=0.0).set_axis(panel().index + 1_000)
    data = pd.concat([panel(), others[:30]]).sample(frac=1, random_state=0)
    data["t"] = pd.date_range("2001-03-31", periods=PERIODS, freq="QE")[data.t]
    res = fitted(case, data, subset=data.unit < UNITS)
    # The same seed gives a row another multiplier.
    assert_unchanged(case, expected, res, data, lambda _, each: None if each.uses_draws else 1e-5)


def rebased(case, expected):
    """Other units and origins, another basis of the controls, and another reference level."""
    data = panel().eval("x = 1e4 * x + 3e4").eval("z = z / 1e3 - 5").eval("w2 = 1e3 * (w + w2) + 7")
    res = fitted(case, data, controls="w + w2 + C(g, Treatment(3))")
    assert_unchanged(case, expected, res, data, unit=1e4)


def absorbed(case, expected):
    """Effects in absorb= and not as dummies."""
    if case[0] == "quantile":
        with pytest.raises(UnsupportedError, match="absorb="):
            fitted(case, panel(), controls="w + w2", absorb="g")
        return
    res = fitted(case, panel(), controls="w + w2", absorb="g")
    model, estimator, fit = case
    is_clustered = fit in ("cluster", "two-way", "crv3")

    def tolerance(name, numbers):
        """Exact, but for the two approximations that the manual states."""
        if name == "get_prediction" or (numbers.uses_draws and is_clustered):
            return None  # refused; or a discrete function of what is approximate
        restores = estimator == "efficient" or name in RESTORING
        restores |= name == "strength" and model != "linear"
        corrects = fit in ("chosen", "groupsum") and name.startswith("get_margeff")
        return 0.05 if (is_clustered and restores) or corrects else 1e-5

    assert_unchanged(case, expected, res, panel(), tolerance)


def stored(case, expected):
    """Saved before any method is called, then asked in reverse order from two threads."""
    res = pickle.loads(pickle.dumps(fitted(case, panel())))
    names = list(methods(case))[::-1]
    with ThreadPoolExecutor(2) as pool:
        answers = pool.map(lambda name: answer(methods(case)[name], res, panel()), names)
    for name, found in zip(names, answers):
        assert (found is None) == (expected[name] is None), name
        if found is not None:
            assert_allclose(found, expected[name], 1e-5, 1e-9, err_msg=name)


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_what_must_not_change_a_result(case):
    res = fitted(case, panel())
    expected = {name: answer(numbers, res, panel()) for name, numbers in methods(case).items()}
    refused = {name for name, found in expected.items() if found is None}
    assert refused == refusals(case) & set(expected)
    for name in expected.keys() - refused - {"first_stage", "compare"}:
        assert np.isfinite(expected[name]).all(), name
    for change in (reordered, rebased, absorbed, stored):
        change(case, expected)


@pytest.mark.parametrize("fit", FITS)
def test_tf_does_not_depend_on_units_order_or_absorbing(fit):
    case = ("linear", "2sls", fit)
    expected = fitted(case, panel(), "z").tf_conf_int()
    data = panel().eval("x = 1e4 * x + 3e4").eval("z = z / 1e3 - 5").sample(frac=1, random_state=0)
    res = pickle.loads(pickle.dumps(fitted(case, data, "z", controls="w + w2", absorb="g")))
    assert_allclose(np.multiply(res.tf_conf_int(), 1e4), expected, rtol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_another_basis_of_two_endogenous_regressors(estimator):
    data = panel().eval("x2 = z2**2 + w2").eval("sum = x + x2")
    one, other = (
        kmd(f"y ~ {terms} | z + z2", data, controls="w").fit(estimator=estimator)
        for terms in ("x + x2", "sum + x2")
    )
    found = other.t_test("sum, sum + x2")
    assert_allclose([found.effect, found.sd], [one.params[1:3], one.bse[1:3]], rtol=1e-4)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("model", MODELS)
def test_another_basis_of_regressors_and_linear_instruments(model, fit):
    """x + w2 for x and w2 makes the second coefficient a difference, with the same error."""
    data = panel().eval("sum = x + w2").eval("mix = z - 2 * z2")
    options = {"controls": "w", "time": "t", "unit": "unit"} | MODELS[model]
    outcome = options.pop("formula")
    one, other = (
        kmd(f"{outcome} ~ {terms}", data, **options).fit(estimator="2sls", **FITS[fit])
        for terms in ("x + w2 | z + z2 + w2", "sum + w2 | mix + z2 + w2")
    )
    assert_allclose(other.t_test("sum + w2, sum").sd, one.bse[["w2", "x"]], rtol=1e-5)
    assert_allclose(other.get_prediction().se_mean, one.get_prediction().se_mean, rtol=1e-5)
    assert_allclose(other.strength, one.strength, rtol=1e-5)
    statistics = [each.first_stage().diagnostics.iloc[0, :4] for each in (one, other)]
    assert_allclose(*statistics, rtol=1e-5)


def test_every_public_method_is_checked_or_exempt():
    public = {n for n in dir(KMDResults) if not n.startswith("_") and is_ours(KMDResults, n)}
    checked = {name.split()[0] for name in NUMBERS | SLOW_NUMBERS}
    assert public == checked | set(EXEMPT)


def test_every_pair_of_registry_entries_is_checked():
    assert {fit.get("cov_type", "HC0") for fit in FITS.values()} == set(COVARIANCES)
    for (i, first), (j, second) in combinations(enumerate([MODELS, ESTIMATORS, FITS]), 2):
        missing = set(product(first, second)) - {(case[i], case[j]) for case in CASES}
        assert all({"misspecified", *LINEAR_ONLY} & set(pair) for pair in missing)
