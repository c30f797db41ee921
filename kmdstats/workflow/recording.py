"""Put a fit's arrays in the user's order and under the user's names."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import DataWarning, warn
from kmdstats.estimation.expansion import Expansion
from kmdstats.formula.evaluation import require_rows
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.specification import Specification
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.report.record import KernelRecord, Record, SampleRecord
from kmdstats.workflow.caveats import Caveat, inference_caveats
from kmdstats.workflow.options import FitOptions

SHARED = ""  # the key in Record.blocks of a system's named parameters


@dataclass(frozen=True)
class Numbers:
    """Results for the free parameters ``names``; ``covariance`` adds the controls after them."""

    names: tuple[str, ...]
    expansion: Expansion
    covariance: Array
    objective: float
    strength: dict[str, float]
    on_bounds: dict[str, float]


def parameter_counts(expansion: Expansion, n_absorbed: int) -> Array:
    """How many parameters each equation uses, controls and absorbed levels included."""
    return expansion.slopes.any(axis=1).sum(axis=1) + expansion.controls.shape[1] + n_absorbed


def per_equation_correction(
    covariance: Array, expansion: Expansion, counts: Array, n: int
) -> Array:
    """Turn a small-sample factor for the largest equation into each equation's own."""
    own = (expansion.slopes.any(axis=1) * counts[:, None]).max(axis=0)
    used = np.concatenate([own, np.repeat(counts, expansion.controls.shape[1])])
    ratio = np.sqrt((n - counts.max()) / (n - used))
    return covariance * ratio * ratio[:, None]


def sample_record(
    specification: Specification,
    n: int,
    dropped: dict[str, int],
    weighted: bool,
    clusters: list[int],
    counts: Array,
) -> SampleRecord:
    """Count rows and degrees of freedom; ``counts`` comes from `parameter_counts`."""
    require_rows(n, int(counts.max()))
    intercepts = sum(
        (term == () or name == "const")
        and specification.full_name(equation, name) not in specification.parameters.fixed
        for equation in specification.equations
        for name, term in specification.coefficients(equation)
    )
    df_model = len(specification.names) - len(specification.parameters.fixed) - intercepts
    absorbed, df_resid = [effect.label for effect in specification.absorb], n - int(counts.max())
    omitted = specification.omitted_controls
    return SampleRecord(n, dropped, weighted, absorbed, clusters, df_model, df_resid, omitted)


def kernel_record(
    space: Space, kernel_map: KernelMap, rank: int | None, trace_share: float, truncated: bool
) -> KernelRecord:
    used = [name for name, constant in zip(space.names, space.moments.constant) if not constant]
    label, bandwidth = kernel_map.kernel.label, kernel_map.bandwidth
    return KernelRecord(label, bandwidth, used, rank, float(trace_share), truncated)


def _blocks(specification: Specification) -> dict[str, list[tuple[str, int]]]:
    position = {name: j for j, name in enumerate(specification.names)}
    blocks = {
        eq.label: [
            (n, position[specification.full_name(eq, n)]) for n, _ in specification.coefficients(eq)
        ]
        for eq in specification.equations
    }
    named = [(name, position[name]) for name in specification.parameters.start]
    blocks.setdefault(SHARED if specification.is_system else specification.labels[0], []).extend(
        named
    )
    return {label: rows for label, rows in blocks.items() if rows}


def _endogenous_names(specification: Specification, parameters: Iterable[str]) -> list[str]:
    """Endogenous regressors: terms where there are terms, else the data columns."""
    if specification.is_function:
        return list(parameters)
    names = [
        name
        for equation in specification.equations
        for name in equation.design.names
        if specification.full_name(equation, name) in parameters
    ]
    return list(dict.fromkeys(names + Coverage(specification).endogenous_columns()))


def _describe_covariance(options: FitOptions, clusters: list[int]) -> str:
    if options.maxlags is not None:
        return f"{options.cov_type}, {options.maxlags} lags"
    return options.cov_type + (
        f" ({' x '.join(f'{count:,}' for count in clusters)})" if clusters else ""
    )


def make_record(
    specification: Specification,
    numbers: Numbers,
    options: FitOptions,
    sample: SampleRecord,
    kernel: KernelRecord,
) -> Record:
    """The record of a linear fit; a search adds its own fields."""
    names, fixed = specification.names, specification.parameters.fixed
    estimated = [*numbers.names, *specification.control_names]
    values = np.concatenate([numbers.expansion.params, numbers.expansion.controls.ravel()])
    by_name = {**fixed, **numbers.on_bounds, **dict(zip(estimated, values))}
    position = {name: j for j, name in enumerate(names)}
    rows = [position[name] for name in estimated]
    covariance = np.zeros((len(names), len(names)))
    for name in numbers.on_bounds:
        covariance[position[name], position[name]] = np.nan
    covariance[np.ix_(rows, rows)] = numbers.covariance
    notes = [
        f"{equation.label} is coded 1 for {factor.level_coded_one!r} and 0 otherwise."
        for equation in specification.equations
        if equation.outcome and (factor := specification.factors[equation.outcome]).levels
    ]
    notes += [*specification.cautions, *specification.notes]
    if numbers.expansion.is_exact_fit:
        notes.append("The model fits every row exactly, so the standard errors are rounding noise.")
    return Record(
        names=names,
        params=np.array([by_name[name] for name in names]),
        covariance=covariance,
        held=dict.fromkeys(fixed, "fixed") | dict.fromkeys(numbers.on_bounds, "on bound"),
        blocks=_blocks(specification),
        outcomes=specification.labels,
        estimator="KMD" if options.statistic == "V" else "KMD (U-statistic)",
        cov_type=options.cov_type,
        cov_description=_describe_covariance(options, sample.clusters),
        use_t=options.use_t,
        objective=numbers.objective,
        sample=sample,
        kernel=kernel,
        endogenous=_endogenous_names(specification, numbers.strength),
        strength=numbers.strength,
        notes=notes,
    )


def with_caveats(
    record: Record, alerts: Iterable[Caveat] = (), cautions: Iterable[str] = ()
) -> Record:
    """Warn about each caveat, and keep it for the summary."""
    serious = list(alerts)
    lesser: list[Caveat] = [(caution, DataWarning) for caution in cautions]
    lesser += inference_caveats(record)
    for message, category in serious + lesser:
        warn(message, category)
    notes = record.notes + [message for message, _ in lesser]
    return replace(record, alerts=[message for message, _ in serious], notes=notes)
