"""Build the record: a source's findings in the user's order and under the user's names."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataWarning, warn
from kmdstats.estimation.estimate import Convergence
from kmdstats.fitting.caveats import (
    STEERED,
    UNSTEERED,
    dependence_caveats,
    inference_caveats,
    search_caveats,
)
from kmdstats.fitting.solution import Caveat
from kmdstats.fitting.source import Findings
from kmdstats.fitting.weakness import strength_caveats
from kmdstats.formula.evaluation import require_rows
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.specification import Specification
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.inference.covariances.sandwich import (
    parameter_counts,
    per_equation_correction,
    sandwich,
    small_sample_factor,
)
from kmdstats.options import FitOptions
from kmdstats.record import Record, SampleRecord

SHARED = ""  # the key in Record.blocks of a system's named parameters


def _covariance(findings: Findings, options: FitOptions) -> Array:
    """Of the free parameters and then the controls; missing if the search failed."""
    estimate, meats, n = findings.solution.estimate, findings.meats, findings.n
    counts = parameter_counts(estimate.expansion, findings.n_unnested)
    if options.small_sample:
        factors = [small_sample_factor(meat, n, int(counts.max())) for meat in meats]
        covariance = sandwich(findings.to_estimates, meats, factors)
        covariance = per_equation_correction(covariance, estimate.expansion, counts, n)
    else:
        covariance = sandwich(findings.to_estimates, meats, [1.0] * len(meats))
    return covariance if estimate.convergence.converged else np.full_like(covariance, np.nan)


def _sample(specification: Specification, options: FitOptions, findings: Findings) -> SampleRecord:
    estimate = findings.solution.estimate
    used = int(parameter_counts(estimate.expansion, estimate.problem.transform.n_absorbed).max())
    require_rows(findings.n, used)
    serial = findings.persistence
    is_short = options.chooses_lags or COVARIANCES[options.cov_type].pools_units
    return SampleRecord(
        nobs=findings.n,
        dropped=findings.dropped,
        weighted=findings.is_weighted,
        absorbed=[effect.label for effect in specification.absorb],
        clusters=findings.clusters,
        df_model=len(
            set(specification.names) - {*specification.parameters.fixed, *specification.intercepts}
        ),
        df_resid=findings.n - used,
        omitted_controls=specification.omitted_controls,
        df_serial=serial.df if serial is not None and is_short else None,
    )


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


def _describe_covariance(options: FitOptions, findings: Findings) -> str:
    clusters, serial = findings.clusters, findings.persistence
    if (lags := options.maxlags if serial is None else serial.lags) is not None:
        return (
            f"{options.cov_type}, {lags} lag{'s' * (lags != 1)}"
            + " (chosen)" * options.chooses_lags
        )
    return options.cov_type + (
        f" ({' x '.join(f'{count:,}' for count in clusters)})" if clusters else ""
    )


def _describe_search(convergence: Convergence) -> str:
    if convergence.iterations is None:
        return "closed form"
    return f"{convergence.iterations} iterations, gradient {convergence.decrement:.0e}"


def _notes(specification: Specification, findings: Findings) -> list[str]:
    notes = [
        f"{equation.label} is coded 1 for {factor.level_coded_one!r} and 0 otherwise."
        for equation in specification.equations
        if equation.outcome and (factor := specification.factors[equation.outcome]).levels
    ]
    notes += specification.cautions
    if findings.solution.estimate.expansion.is_exact_fit:
        notes.append("The model fits every row exactly, so the standard errors are rounding noise.")
    return notes


def make_record(specification: Specification, options: FitOptions, findings: Findings) -> Record:
    """The record, after a warning for each of its caveats."""
    solution, names, fixed = findings.solution, specification.names, specification.parameters.fixed
    estimate, sample = solution.estimate, _sample(specification, options, findings)
    convergence, free = estimate.convergence, _covariance(findings, options)
    controls = dict(zip(specification.control_names, estimate.expansion.controls.ravel()))
    by_name = {**fixed, **estimate.params, **controls}
    position = {name: j for j, name in enumerate(names)}
    rows = [position[name] for name in (*estimate.problem.model.names, *controls)]
    covariance = np.zeros((len(names), len(names)))
    for name in convergence.on_bounds:
        covariance[position[name], position[name]] = np.nan
    covariance[np.ix_(rows, rows)] = free

    theta_names = [name for name in specification.parameters.start if name not in fixed]
    if specification.link is None:
        alerts = list(search_caveats(estimate, theta_names, free, STEERED))
    else:
        alerts = list(search_caveats(estimate, list(solution.strength or ()), free, UNSTEERED))
    lesser = [Caveat("doubtful data", caution, DataWarning) for caution in findings.cautions]
    lesser += [*solution.caveats, *strength_caveats(specification, findings, options)]
    lesser += inference_caveats(solution, sample, options)
    lesser += dependence_caveats(findings, options, specification.intercepts)
    strength, effective = solution.strength, np.full(len(names), np.nan)
    effective[rows] = findings.effective_clusters
    for _, message, category in alerts + lesser:
        warn(message, category)
    return Record(
        names=names,
        params=np.array([by_name[name] for name in names]),
        covariance=covariance,
        held=dict.fromkeys(fixed, "fixed") | dict.fromkeys(convergence.on_bounds, "on bound"),
        blocks=_blocks(specification),
        outcomes=specification.labels,
        estimator=solution.label,
        cov_type=options.cov_type,
        cov_description=_describe_covariance(options, findings),
        use_t=options.use_t,
        objective=solution.objective,
        sample=sample,
        kernel=solution.kernel,
        endogenous=[] if strength is None else _endogenous_names(specification, strength),
        strength={name: each.f for name, each in (strength or {}).items()},
        converged=convergence.converged,
        search=_describe_search(convergence),
        alerts=[alert.message for alert in alerts],
        notes=[*_notes(specification, findings), *(caveat.message for caveat in lesser)],
        details=solution.details,
        title=solution.title,
        effective_clusters=effective,
        excluded_strength=solution.excluded_strength,
        warnings=list(dict.fromkeys(caveat.label for caveat in alerts + lesser)),
    )
