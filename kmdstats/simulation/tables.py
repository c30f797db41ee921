"""From replications to figures with Monte Carlo errors, beside the published ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.stats import norm

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, suggestion
from kmdstats.simulation import published
from kmdstats.simulation.designs import DESIGNS, Cell

#: Half the last digit that the paper prints: five decimals for IV bias and RMSE, and else three.
IV_PRINT_ROUNDING = 5e-6
PRINT_ROUNDING = 5e-4
#: Keeps z finite where both runs give a rate of exactly 0 or 1.
MIN_STANDARD_ERROR = 1e-12
CELL = ["design", "errors", "n", "p", "data"]
FIGURE = [*CELL, "method", "measure", "parameter"]
TABLES = {"estimation": ["bias", "rmse"], "coverage": ["coverage"], "rejection": ["rejection"]}
#: Our extensions, and the measures under which each stands beside the paper's KMD.
EXTENSIONS = {
    "efficient": ["bias", "rmse", "coverage"],
    "corrected": ["rejection"],
    "adaptive": ["rejection"],
}
#: Second readings of comparators that the paper leaves open, and the figures each is held to.
READINGS = {"plugin_fitted": "plugin_2sls", "sieve_additive": "sieve_gmm"}
Figure = tuple[str, str, float, float]


def _share(hits: Array) -> tuple[float, float]:
    """The share p of R ``hits`` that are true, and its standard error √(p(1 − p) / R)."""
    share = float(np.mean(hits))
    return share, float(np.sqrt(share * (1 - share) / len(hits)))


def _accuracy(label: str, errors: Array) -> Iterator[Figure]:
    """Bias and RMSE; for a vector, the norm of the bias and the mean RMSE of its elements."""
    root_n = np.sqrt(len(errors))
    bias = errors.mean(axis=0)
    rmse = np.sqrt(np.mean(errors**2, axis=0))
    size = float(np.linalg.norm(bias)) if len(bias) > 1 else float(bias[0])
    yield "bias", label, size, float(np.sqrt(errors.var(axis=0).mean()) / root_n)
    # By the delta method, a replication's influence on the RMSE is e² / (2 RMSE).
    influence = np.mean(errors**2 / (2 * rmse), axis=1)
    yield "rmse", label, float(rmse.mean()), float(influence.std() / root_n)


def _figures(rows: pd.DataFrame, alpha: float) -> Iterator[Figure]:
    """Each figure of one method in one cell, as (measure, parameter, value, Monte Carlo error)."""
    labels = [column.removeprefix("error ") for column in rows if column.startswith("error ")]
    slopes = [label for label in labels if label.startswith("beta")]
    groups = {label: [label] for label in labels if label not in slopes}
    if slopes:
        groups["beta"] = slopes
    for label, members in groups.items():
        yield from _accuracy(label, rows[[f"error {member}" for member in members]].to_numpy())
    for label in labels:
        if f"se {label}" in rows:
            covered = rows[f"error {label}"].abs() <= norm.isf(alpha / 2) * rows[f"se {label}"]
            yield "coverage", label, *_share(covered)
    if "pvalue" in rows:
        yield "rejection", "", *_share(rows["pvalue"] <= alpha)


def summarise(replications: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Condense replications into bias, RMSE, coverage and rejection rates.

    Parameters
    ----------
    replications : DataFrame
        What `run` returned.
    alpha : float
        The level of the tests and intervals.

    Returns
    -------
    DataFrame
        A row for each figure. ``ours`` uses the fits that worked, ``error`` is its Monte Carlo
        standard error, and ``failures`` counts the others among ``reps``.

    Examples
    --------
    >>> cell = simulation.Cell(simulation.DESIGNS["iv_linear"], n=100, p=3)
    >>> figures = simulation.summarise(simulation.run([cell], reps=2, n_boot=19, n_jobs=1))
    >>> int(figures["failures"].max())
    0
    """
    records = []
    for key, rows in replications.groupby([*CELL, "method"], sort=False):
        good = rows[~rows["failed"]].dropna(axis=1, how="all")
        figures = list(_figures(good, alpha)) if len(good) else [("", "", np.nan, np.nan)]
        records += [(*key, *figure, len(rows), len(rows) - len(good)) for figure in figures]
    return pd.DataFrame(records, columns=[*FIGURE, "ours", "error", "reps", "failures"])


def _layout(table: str) -> pd.DataFrame:
    """The published figures of a table, also for second readings; empty ones for extensions."""
    if table not in (*TABLES, "all"):
        raise OptionError(f"Unknown table {table!r}. {suggestion(table, [*TABLES, 'all'])}")
    figures = published.figures()
    figures = figures if table == "all" else figures[figures["measure"].isin(TABLES[table])]
    kmd = figures[figures["method"] == "kmd"].assign(published=np.nan)
    added = [
        kmd[kmd["measure"].isin(measures)].assign(method=name)
        for name, measures in EXTENSIONS.items()
    ]
    added += [
        figures[figures["method"] == original].assign(method=name)
        for name, original in READINGS.items()
    ]
    return pd.concat([figures, *added], ignore_index=True)


def paper_cells(
    table: str = "all",
    *,
    designs: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
) -> dict[Cell, list[str]]:
    """List the cells of the paper's study.

    Parameters
    ----------
    table : {"all", "estimation", "coverage", "rejection"}
        Which of the paper's tables.
    designs, methods : sequence of str, optional
        Keep only these.

    Returns
    -------
    dict
        Each `Cell` with its methods, ready for `run`.

    Examples
    --------
    >>> len(simulation.paper_cells("coverage", designs=["iv_linear"]))
    18
    """
    layout = _layout(table)
    for column, wanted in (("design", designs), ("method", methods)):
        for name in set(wanted or ()) - set(layout[column]):
            raise OptionError(
                f"No {column} {name!r} in this table. {suggestion(name, set(layout[column]))}"
            )
        layout = layout[layout[column].isin(wanted)] if wanted else layout
    return {
        Cell(DESIGNS[design], int(n), int(p), errors, data): list(rows["method"].unique())
        for (design, errors, n, p, data), rows in layout.groupby(CELL, sort=False)
    }


def compare(summary: pd.DataFrame, table: str = "all") -> pd.DataFrame:
    """Put simulated figures beside the published ones.

    Parameters
    ----------
    summary : DataFrame
        What `summarise` returned.
    table : {"all", "estimation", "coverage", "rejection"}
        Which of the paper's tables.

    Returns
    -------
    DataFrame
        ``z`` is the gap, less half a printed digit, in standard errors of the difference between
        this run and the paper's 1,000 replications.

    References
    ----------
    Li, Y., Lu, H. and Song, X. Kernel minimum distance estimation and testing with conditional
    moment restrictions: a unified framework. Unpublished.

    Examples
    --------
    >>> cell = simulation.Cell(simulation.DESIGNS["iv_linear"], n=100, p=3)
    >>> figures = simulation.summarise(simulation.run([cell], reps=2, n_boot=19, n_jobs=1))
    >>> "z" in simulation.compare(figures)
    True
    """
    merged = _layout(table).merge(summary, on=FIGURE)
    used = merged["reps"] - merged["failures"]
    is_share = merged["measure"].isin(["coverage", "rejection"])
    total = used + published.REPLICATIONS
    pooled = (merged["ours"] * used + merged["published"] * published.REPLICATIONS) / total
    variance = (pooled * (1 - pooled)).where(is_share, merged["error"] ** 2 * used)
    spread = np.sqrt(variance * (1 / used + 1 / published.REPLICATIONS))
    rounding = np.where(
        merged["design"].str.startswith("iv") & ~is_share, IV_PRINT_ROUNDING, PRINT_ROUNDING
    )
    gap = merged["ours"] - merged["published"]
    beyond_rounding = (gap.abs() - rounding).clip(lower=0)
    merged["z"] = np.sign(gap) * beyond_rounding / spread.clip(lower=MIN_STANDARD_ERROR)
    columns = [*FIGURE, "ours", "published", "error", "z", "reps", "failures"]
    return merged[columns].sort_values(
        ["measure", *CELL, "parameter"], kind="stable", ignore_index=True
    )
