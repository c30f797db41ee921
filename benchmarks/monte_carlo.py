"""What the simulation benchmarks share: seeded replications and Markdown tables."""

import argparse
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from kmdstats import KMDWarning
from kmdstats.simulation import DESIGNS, Cell


def _batch(experiment, settings, replications):
    label = zlib.crc32(f"{experiment.__name__}{settings}".encode())
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", KMDWarning)
        return [experiment(np.random.default_rng([label, r]), *settings) for r in replications]


def replicate(experiment, settings, reps):
    """A row for each replication of ``experiment(rng, *settings)``, which returns a dict."""
    batches = np.array_split(np.arange(reps), 8)
    done = joblib.Parallel(-1)(joblib.delayed(_batch)(experiment, settings, b) for b in batches)
    return pd.DataFrame([row for batch in done for row in batch])


def draw(rng, design, *cell):
    """One sample of a design of the paper; ``cell`` holds n, p and any further `Cell` fields."""
    return DESIGNS[design].sample(rng, Cell(DESIGNS[design], *cell))


def warned(action):
    """What ``action()`` returns, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KMDWarning)
        return action(), any(issubclass(each.category, KMDWarning) for each in caught)


def covers(interval, truth):
    low, high = np.ravel(interval)
    return low <= truth <= high


def print_table(rows, digits=3):
    """Print ``{row label: {column: value}}`` as Markdown."""
    frame = pd.DataFrame(rows).T
    print("| | " + " | ".join(frame.columns) + " |\n|" + "---|" * (frame.shape[1] + 1))
    for label, row in frame.iterrows():
        cells = ("" if v != v else v if isinstance(v, str) else f"{v:.{digits}f}" for v in row)
        print(f"| {label} | " + " | ".join(cells) + " |")
    print(flush=True)


def main(tables, description, reps=1_000):
    """Run the tables named on the command line, or all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", help=", ".join(tables))
    parser.add_argument("--reps", type=int, default=reps)
    given = parser.parse_args()
    for name in given.tables or tables:
        print(f"## {name}, {given.reps} samples a cell\n")
        print_table(tables[name](given.reps))
