"""Every public method that returns numbers, as a function from a result to those numbers.

The checks in test_common.py take each through the changes that must not move it. All models there
call the regressor x, a control w and an instrument z.
"""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

DRAWS = {"n_boot": 49}


@dataclass(frozen=True)
class Numbers:
    """``of(res, data)`` gives the numbers.

    ``units`` is the power of x's unit in them. ``uses_draws`` marks those that depend
    on random multipliers.
    """

    of: object
    units: int = 0
    uses_draws: bool = False


def drawn(plot, *args, line=0, **options):
    panel = Figure().subplots()
    plot(*args, ax=panel, **options)
    return panel.lines[line].get_ydata()


def null(res):
    """A value of x's coefficient that is the same in any units."""
    return 0.8 * res.params["x"]


def on_rows(values):
    return values.loc[sorted(values.index)[:5]]


def rows(data):
    return data.loc[[101, 102, 103]]


def margins(res, *args, **options):
    found = res.get_margeff(*args, **options)
    return [found.margeff, found.margeff_se]


def diagnostics(res):
    stage = res.first_stage()
    return [*stage.diagnostics.loc["x"].drop("curvature_pvalue"), stage.kleibergen_paap]


def groups(found):
    table = found.table
    ratios = table.estimate / table.std_error
    return [
        *table.weight,
        *table.weight_error,
        *ratios,
        np.nan_to_num(found.equality_test.statistic),
    ]


def comparison(res):
    found = res.compare()
    return [*(each.tvalues["x"] for each in found.results.values()), *found.tests.statistic[:3]]


#: By the public name; what follows a space tells several uses of one name apart.
NUMBERS = {
    "params": Numbers(lambda res, data: res.params["x"], -1),
    "bse": Numbers(lambda res, data: res.bse["x"], -1),
    "tvalues": Numbers(lambda res, data: res.tvalues["x"]),
    "pvalues": Numbers(lambda res, data: np.sqrt(-np.log(res.pvalues["x"] + 1e-300))),
    "conf_int": Numbers(lambda res, data: res.conf_int().loc["x"], -1),
    "cov_params": Numbers(lambda res, data: res.cov_params(column="x") ** 0.5, -1),
    "summary_frame": Numbers(lambda res, data: res.summary_frame().loc["x", "statistic"]),
    "t_test": Numbers(lambda res, data: res.t_test({"x": null(res)}).statistic),
    "wald_test": Numbers(lambda res, data: res.wald_test("x = 0").statistic ** 0.5),
    "f_test": Numbers(lambda res, data: res.f_test("x = 0").statistic ** 0.5),
    "wald_test_terms": Numbers(lambda res, data: res.wald_test_terms().table.statistic["x"] ** 0.5),
    "delta_method": Numbers(lambda res, data: res.delta_method("log(x)").sd),
    "wald_test_nonlinear": Numbers(lambda res, data: res.wald_test_nonlinear("x**3").statistic),
    "strength": Numbers(lambda res, data: res.strength),
    "effective_clusters": Numbers(lambda res, data: res.effective_clusters["x"]),
    "objective": Numbers(lambda res, data: res.objective),
    "bandwidth": Numbers(lambda res, data: res.bandwidth),
    "objective_conf_int": Numbers(lambda res, data: res.objective_conf_int()[1]),
    "rsquared": Numbers(lambda res, data: res.rsquared),
    "rsquared_adj": Numbers(lambda res, data: res.rsquared_adj),
    "resid": Numbers(lambda res, data: on_rows(res.resid)),
    "fittedvalues": Numbers(lambda res, data: on_rows(res.fittedvalues)),
    "predict": Numbers(lambda res, data: res.predict(rows(data))),
    "get_prediction": Numbers(lambda res, data: res.get_prediction(rows(data)).se_mean),
    "get_margeff": Numbers(lambda res, data: margins(res, "x"), -1),
    "get_margeff of the log": Numbers(lambda res, data: margins(res, "x", "eydx"), -1),
    "spec_test": Numbers(lambda res, data: res.spec_test(**DRAWS).statistic),
    "spec_test draws": Numbers(lambda res, data: res.spec_test().pvalue, uses_draws=True),
    "spec_test spectral": Numbers(
        lambda res, data: res.spec_test("spectral").critical_values[0.05]
    ),
    "local_power": Numbers(lambda res, data: res.local_power(np.cos(data.z0[res.resid.index]))),
    "weak_iv_test": Numbers(lambda res, data: res.weak_iv_test(null(res), **DRAWS).statistic),
    "weak_iv_test analytic": Numbers(
        lambda res, data: res.weak_iv_test(null(res), method="analytic").statistic
    ),
    "wild_test": Numbers(lambda res, data: res.wild_test({"x": null(res)}, **DRAWS).statistic),
    "first_stage": Numbers(lambda res, data: diagnostics(res)),
    "decompose": Numbers(lambda res, data: groups(res.decompose(data.z0[res.resid.index] > 0.3))),
    "compliers": Numbers(lambda res, data: res.compliers("w").table),
    "plot_misfit": Numbers(lambda res, data: drawn(res.plot_misfit, "z")[::20]),
}
#: These refit the model many times, so each check runs them in few of its cases.
SLOW_NUMBERS = {
    "compare": Numbers(lambda res, data: comparison(res)),
    "treatment_weights": Numbers(lambda res, data: res.treatment_weights().table.iloc[:, :2]),
    "plausibly_exogenous": Numbers(
        lambda res, data: res.plausibly_exogenous(0.1, "z2").conf_int(), -1
    ),
    "wild_conf_int": Numbers(
        lambda res, data: res.wild_conf_int("x", **DRAWS), -1, uses_draws=True
    ),
    "efficient": Numbers(lambda res, data: res.efficient().tvalues["x"]),
    "sensitivity": Numbers(
        lambda res, data: res.sensitivity(kernels="matern", bandwidths=2).table.std_error, -1
    ),
    "weak_iv_conf_set": Numbers(
        lambda res, data: np.ravel(res.weak_iv_conf_set(n_boot=199).intervals)[[0, -1]],
        -1,
        uses_draws=True,
    ),
    "plot_objective": Numbers(
        lambda res, data: drawn(res.plot_objective, "x", values=[null(res), res.params["x"]])
    ),
}
#: Public names that no check covers, and why.
EXEMPT = {
    **dict.fromkeys(["save", "load", "remove_data"], "they are the change in one of the checks"),
    **dict.fromkeys(["summary", "equation_table"], "they print numbers that are checked"),
    **dict.fromkeys(["llf", "llnull", "aic", "bic", "initialize"], "they are absent"),
    **dict.fromkeys(
        ["flexible_controls", "added_controls"],
        "curves of each control depend on their basis; test_flexible_controls.py has the rest",
    ),
    "tf_conf_int": "it needs one instrument, and has a test of its own",
    "t_test_pairwise": "it is refused",
    "normalized_cov_params": "it is cov_params",
    "rank": "it counts landmarks, and is None at this size",
    "plot_fit": "it draws get_prediction at typical values, on an axis that has the column's units",
}
