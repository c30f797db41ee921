"""The Monte Carlo runner: seeded by replication, spread by joblib, resumable."""

from __future__ import annotations

import os
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

import kmdstats
from kmdstats.errors import OptionError, require_extra, suggestion
from kmdstats.simulation.designs import Cell
from kmdstats.simulation.methods import METHODS, Trial

#: Replications are run and saved this many at a time, so that an interrupted run loses little.
BATCH = 250


@dataclass(frozen=True)
class _Job:
    """Consecutive replications of one cell."""

    cell: Cell
    methods: tuple[str, ...]
    replications: range
    seed: int
    n_boot: int
    trees: int
    folder: Path | None

    @property
    def name(self) -> str:
        return "-".join(map(str, self.cell.key.values()))

    def _generator(self, replication: int, purpose: str) -> np.random.Generator:
        """A stream that depends only on the seed, the cell, the replication and its ``purpose``."""
        labels = (zlib.crc32(text.encode()) for text in (self.name, purpose))
        return np.random.default_rng([self.seed, *labels, replication])

    def _path(self, method: str) -> Path | None:
        # Every setting that a result depends on is in its name, so runs never mix.
        trees = f"-{self.trees}trees" if method == "dml_os" else ""
        span = f"{self.replications.start}to{self.replications.stop}"
        name = f"{self.name}-{method}{trees}-{self.n_boot}draws-seed{self.seed}-{span}.csv"
        return None if self.folder is None else self.folder / name

    def _replicate(self, replication: int, methods: list[str]) -> list[dict[str, Any]]:
        """Draw one sample and give a row of results for each method, marked if its fit failed."""
        draw = self.cell.design.sample(self._generator(replication, "sample"), self.cell)
        trial = Trial(draw, self.n_boot, self.trees)
        rows = []
        for method in methods:
            try:
                row = METHODS[method](trial, self._generator(replication, method))
            except (kmdstats.KMDError, np.linalg.LinAlgError):
                row = {}
            failed = not row or not np.isfinite(list(row.values())).all()
            if failed:
                row = {}
            rows.append({"replication": replication, "failed": failed, **row})
        return rows

    def __call__(self) -> list[pd.DataFrame]:
        paths = {method: self._path(method) for method in self.methods}
        frames = {
            method: pd.read_csv(path)
            for method, path in paths.items()
            if path is not None and path.exists()
        }
        if due := [method for method in self.methods if method not in frames]:
            with warnings.catch_warnings(), np.errstate(all="ignore"), threadpool_limits(1):
                warnings.simplefilter("ignore", kmdstats.KMDWarning)
                rows = [self._replicate(replication, due) for replication in self.replications]
            for method, method_rows in zip(due, zip(*rows)):
                frames[method] = pd.DataFrame(method_rows)
                if (path := paths[method]) is not None:
                    frames[method].to_csv(path.with_suffix(".part"), index=False)
                    path.with_suffix(".part").replace(path)
        return [frames[method].assign(**self.cell.key, method=method) for method in self.methods]


def _batches(first: int, counts: dict[str, int]) -> dict[range, tuple[str, ...]]:
    """The methods that share each span of replications from ``first``, and so share their fits."""
    spans = {method: range(first, min(first + BATCH, count)) for method, count in counts.items()}
    batches: dict[range, tuple[str, ...]] = {}
    for method, span in spans.items():
        if span:
            batches[span] = (*batches.get(span, ()), method)
    return batches


def run(
    cells: Iterable[Cell] | Mapping[Cell, Sequence[str]],
    methods: Sequence[str] = ("kmd",),
    *,
    reps: int = 1_000,
    fewer: Mapping[str, int] | None = None,
    n_boot: int = 999,
    trees: int = 1_000,
    seed: int = 0,
    n_jobs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run each method on ``reps`` samples of each cell.

    Parameters
    ----------
    cells : iterable of Cell, or dict
        A dict gives each cell its own methods.
    methods : sequence of str
        Keys of `METHODS`.
    reps, n_boot, trees : int
        Replications, bootstrap draws, and trees in each forest.
    fewer : dict, optional
        Smaller numbers of replications for slow methods, by name.
    seed : int
        A replication's sample depends only on this, its cell and its number.
    n_jobs : int, optional
        As in joblib. For Dask, call inside ``joblib.parallel_config(backend="dask")``.
    out : path, optional
        A folder for finished batches; a rerun reads them instead of computing them.
        Empty it after changing a design's code.
    progress : bool, optional
        By default a bar is shown in a terminal.

    Returns
    -------
    DataFrame
        A row for each cell, method and replication, with ``failed`` set where a fit
        raised an error or did not converge. `summarise` condenses it.

    Raises
    ------
    OptionError
        For an unknown method, or a number that is not positive.

    Examples
    --------
    >>> cell = simulation.Cell(simulation.DESIGNS["iv_linear"], n=100, p=3)
    >>> len(simulation.run([cell], reps=2, n_boot=19, n_jobs=1))
    2
    """
    plan = cells if isinstance(cells, Mapping) else dict.fromkeys(cells, methods)
    used = {method for cell_methods in plan.values() for method in cell_methods}
    counts = dict.fromkeys(used, reps) | dict(fewer or {})
    for method in set(counts) - set(METHODS):
        raise OptionError(f"Unknown method {method!r}. {suggestion(method, METHODS)}")
    if not used or min(counts.values()) < 2 or min(n_boot, trees) < 1:
        raise OptionError("A simulation needs a cell, 2 replications, 1 draw and 1 tree at least.")
    if n_jobs == 0 or seed < 0:
        raise OptionError("n_jobs cannot be 0, nor seed negative. Use n_jobs=-1 for all cores.")
    if "dml_os" in used:
        require_extra("sklearn.ensemble", "forest")
    folder = None if out is None else Path(out)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    jobs = []
    for first in range(0, reps, BATCH):
        for cell, cell_methods in plan.items():
            cell_counts = {method: min(counts[method], reps) for method in cell_methods}
            for span, together in _batches(first, cell_counts).items():
                jobs.append(_Job(cell, together, span, seed, n_boot, trees, folder))
    parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
    finished = parallel(joblib.delayed(_Job.__call__)(job) for job in jobs)
    shown = tqdm(
        finished, total=len(jobs), unit="batch", disable=None if progress is None else not progress
    )
    return pd.concat([frame for frames in shown for frame in frames], ignore_index=True)
