"""t, Wald and delta-method tests as statsmodels' ``ContrastResults``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from kmdstats._utils.arrays import Array
from kmdstats._utils.validation import level
from kmdstats.errors import OptionError
from kmdstats.fitting.fit import Fit
from kmdstats.formula.restrictions import linear_restrictions, parameter_function
from kmdstats.postestimation.wald import linearise, trusted_variances, wald_statistic
from kmdstats.record import Record


class Contrast(ContrastResults):
    """Checks ``alpha``, which statsmodels would turn into missing values."""

    def conf_int(self, alpha: float = 0.05) -> Array:
        return super().conf_int(level(alpha))


def transformed_covariance(left: Array, covariance: Array, right: Array) -> Array:
    """left · covariance · right′, missing only where a missing variance takes part."""
    unknown = np.isnan(covariance)
    product = left @ np.where(unknown, 0.0, covariance) @ right.T
    return np.where((left != 0) @ unknown @ (right != 0).T, np.nan, product)


def contrast_covariance(matrix: Array, covariance: Array) -> Array:
    """The covariance of ``matrix`` times the estimates."""
    product = transformed_covariance(matrix, covariance, matrix)
    np.fill_diagonal(product, trusted_variances(product.diagonal(), matrix, covariance))
    return product


def linearised(record: Record, expression: Any) -> tuple[Array, Array, list[str]]:
    """Values, delta-method covariance and labels of functions of the parameters."""
    function, labels = parameter_function(expression, record.names)
    value, jacobian = linearise(function, record.params)
    return value, contrast_covariance(jacobian, record.covariance), labels


def t_contrast(
    record: Record,
    effect: Array,
    null: Array,
    covariance: Array,
    use_t: bool,
    labels: Sequence[str] = (),
) -> Contrast:
    """The ratios (effect − null) / √diag(covariance), as t or as normal statistics."""
    sd = np.sqrt(covariance.diagonal())
    statistic = (effect - null) / np.where(sd > 0, sd, np.nan)
    df = record.sample.df_inference
    kind = {"t": statistic} if use_t else {"statistic": statistic, "distribution": "norm"}
    contrast = Contrast(effect=effect, sd=sd, df_denom=df, **kind)
    contrast.c_names = list(labels) or contrast.c_names
    return contrast


def wald_contrast(record: Record, gaps: Array, covariance: Array, use_f: bool) -> ContrastResults:
    """The Wald statistic W of rank m, as χ²(m), or as W / m against an F distribution."""
    statistic, df = wald_statistic(gaps, covariance)
    if use_f:
        test = ContrastResults(F=statistic / df, df_num=df, df_denom=record.sample.df_inference)
    else:
        test = ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")
    test.pvalue = np.float64(test.pvalue)
    return test


def linear_wald(
    record: Record, restrictions: Any, covariance: Array, use_f: bool
) -> ContrastResults:
    """The Wald test of Rθ = r, whose gaps Rθ − r have the covariance RVR′."""
    matrix, null = linear_restrictions(restrictions, record.names)
    return wald_contrast(
        record, matrix @ record.params - null, contrast_covariance(matrix, covariance), use_f
    )


def term_tests(
    fit: Fit,
    use_f: bool,
    skip_single: bool,
    extra: Sequence[tuple[str, Any]],
    combine: Sequence[str],
) -> WaldTestResults:
    """A Wald test for each term, then for each text in ``combine``, then the ``extra`` ones."""
    record = fit.record
    specification = fit.specification
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in extra):
        raise OptionError("extra_constraints must be (label, restrictions) pairs.")
    terms: dict[str, list[str]] = {}
    for equation in specification.equations:
        for name, term in specification.coefficients(equation):
            label = ":".join(term) if term and specification.formula else name
            full = specification.full_name(equation, name)
            terms.setdefault(specification.full_name(equation, label), []).append(full)
    terms.update({name: [name] for name in specification.parameters.start})
    groups = {label: names for label, names in terms.items() if len(names) > 1 or not skip_single}
    for text in combine:
        groups[text + " "] = [
            name for label, names in terms.items() if text in label for name in names
        ]
        if not groups[text + " "]:
            raise OptionError(f"combine_terms has {text!r}, which is part of no term's name.")
    tests = [
        (label.strip(), dict.fromkeys(free, 0.0))
        for label, names in groups.items()
        if (free := [name for name in names if name not in record.held])
    ]
    rows = []
    for _, restrictions in [*tests, *extra]:
        test = linear_wald(record, restrictions, record.covariance, use_f)
        degrees = (test.df_num, test.df_denom) if use_f else (test.df_denom,)
        rows.append((test.statistic, test.pvalue, *degrees))
    columns = ["statistic", "pvalue", "df_constraint"]
    if use_f:
        columns.append("df_denom")
    table = pd.DataFrame(rows, index=[label for label, _ in [*tests, *extra]], columns=columns)
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
