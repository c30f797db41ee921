"""The KMD estimates under other kernels and bandwidths."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.progress import track
from kmdstats.errors import IdentificationError, OptionError, UnsupportedError, quietly
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators import ESTIMATORS
from kmdstats.fitting.fit import Fit, fit_task
from kmdstats.kernels import SoftCategorical
from kmdstats.kernels.space import choose_kernel
from kmdstats.report.sensitivity import Sensitivity

KERNELS = ("gaussian", "whitened", "laplace", "matern", "distance")
SIMILARITIES = (0.25, 0.5, 0.75)


def _multiples(given: Any) -> list[float]:
    values = list(np.ravel(given))
    if not values or not all(isinstance(v, Real) and 0 < float(v) < np.inf for v in values):
        raise OptionError(f"bandwidths must be positive multiples of the median, not {given!r}.")
    return [float(value) for value in values]


def _datasets(
    dataset: Dataset, kernels: Sequence[Any] | None, multiples: list[float]
) -> Iterator[tuple[str, float, Dataset]]:
    """Each kernel's label and the multiple of its bandwidth, which is NaN if it has none."""
    space = dataset.space
    numeric = np.count_nonzero(~space.categorical & ~space.summary.constant)
    if kernels is None and numeric:
        kernels = [name for name in KERNELS if name != "whitened" or numeric > 1]
    for given in kernels or [SoftCategorical(value) for value in SIMILARITIES]:
        whitens = given == "whitened"
        options = replace(
            dataset.options,
            kernel=choose_kernel("gaussian" if whitens else given, "median"),
            standardize="whiten" if whitens else bool(dataset.options.standardize),
        )
        fitted = space.fit(options.kernel, options.standardize)
        if isinstance(given, str):
            label = given
        elif hasattr(given, "factors"):
            label = repr(given)
        else:
            label = options.kernel.label
        if fitted.bandwidth is None:
            yield label, np.nan, dataset.with_kernel(options, fitted)
        for multiple in multiples if fitted.bandwidth else []:
            yield label, multiple, dataset.with_kernel(options, fitted.rescaled(multiple))


def sensitivity(
    fit: Fit, kernels: Any, bandwidths: Any, as_result: Callable[[Fit], Any]
) -> Sensitivity:
    """``as_result`` wraps a fit for the user."""
    task = fit.require_task("sensitivity")
    specification = fit.specification
    rows = []
    listed = None if kernels is None else np.array(kernels, dtype=object, ndmin=1).tolist()
    if listed == []:
        raise OptionError("kernels is empty. Name some, such as ['gaussian', 'laplace'].")
    variants = list(_datasets(task.dataset, listed, _multiples(bandwidths)))
    free = [
        name for name in specification.model_names if name not in specification.parameters.fixed
    ]
    names = task.endogenous or [n for n in free if n not in specification.intercepts] or free
    for kernel, multiple, dataset in track(variants, len(variants)):
        if task.options.covariance.allows_wrong_model:
            dataset.options.require_fixed_kernel("cov_type='misspecified'")
        setting = {"kernel": kernel, "bandwidth": dataset.kernel_map.bandwidth or np.nan}
        cells: dict[str, dict[str, Any]] = {name: {"warning": "not identified"} for name in names}
        with quietly(), suppress(IdentificationError, UnsupportedError):
            result = as_result(
                fit_task(replace(task, dataset=dataset, saved=None), ESTIMATORS["kmd"])
            )
            pvalue = getattr(result._test_if_possible(), "pvalue", np.nan)
            cells = {
                name: {
                    "estimate": result.params[name] if result.converged else np.nan,
                    "std_error": result.bse[name],
                    "strength": result.strength.get(name, np.nan),
                    "spec_pvalue": pvalue,
                    "warning": ", ".join(result._record.warnings),
                }
                for name in names
            }
        rows += [
            setting | {"multiple": multiple, "parameter": name} | cells[name] for name in names
        ]
    columns = ["kernel", "bandwidth", "multiple", "parameter", "estimate", "std_error", "strength"]
    table = pd.DataFrame(rows, columns=[*columns, "spec_pvalue", "warning"])
    return Sensitivity(table, as_result(fit)._critical(0.05))
