"""Run the paper's tables and print our figures beside the published ones."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from kmdstats.errors import KMDError
from kmdstats.simulation import compare, paper_cells, run, summarise
from kmdstats.simulation.tables import CELL, TABLES


def _method_and_count(text: str) -> tuple[str, int]:
    method, _, count = text.partition("=")
    if not count.isdigit():
        raise argparse.ArgumentTypeError(f"{text!r} is not a pair such as dml_os=100")
    return method, int(count)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m kmdstats.simulation", description=__doc__)
    parser.add_argument("table", nargs="?", default="all", choices=[*TABLES, "all"])
    parser.add_argument("--designs", nargs="+", help="only these designs")
    parser.add_argument("--methods", nargs="+", help="only these methods")
    parser.add_argument("--reps", type=int, default=1_000, help="replications a cell")
    parser.add_argument(
        "--fewer",
        nargs="+",
        type=_method_and_count,
        default=[],
        metavar="METHOD=REPS",
        help="fewer replications for slow methods",
    )
    parser.add_argument("--draws", type=int, default=999, help="bootstrap draws")
    parser.add_argument("--trees", type=int, default=1_000, help="trees in each forest")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--jobs", type=int, default=-1, help="worker processes; all cores by default"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("output/simulation"), help="folder to resume from"
    )
    parser.add_argument("--csv", type=Path, help="also write the comparison here")
    options = parser.parse_args(arguments)
    try:
        cells = paper_cells(options.table, designs=options.designs, methods=options.methods)
        replications = run(
            cells,
            reps=options.reps,
            fewer=dict(options.fewer),
            n_boot=options.draws,
            trees=options.trees,
            seed=options.seed,
            n_jobs=options.jobs,
            out=options.out,
        )
    except (KMDError, ImportError) as error:
        parser.error(str(error))
    table = compare(summarise(replications), options.table)
    if options.csv:
        table.to_csv(options.csv, index=False, float_format="%.5g")
    print(table.to_string(index=False, na_rep="", float_format="{:.4f}".format))
    print("\nFigures within three standard errors of the paper's, and failed fits:")
    failed = replications.groupby("method")["failed"].agg(["sum", "size"])
    for method, rows in table.groupby("method"):
        gaps = rows["z"].dropna().abs()
        share = f"{(gaps <= 3).sum()} of {len(gaps)}" if len(gaps) else "not in the paper"
        cells_run = len(rows.groupby(CELL))
        failures, fits = failed.loc[method]
        print(f"  {method}: {share}; {failures} of {fits} fits failed in {cells_run} cells")


if __name__ == "__main__":
    main()
