"""A Dask fit from Parquet on two workers of 1.5 GB: against memory, and with a worker closed."""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from speed import seconds as best_seconds

from kmdstats import kmd

FORMULA, PARTITION = "y ~ x | z1 + z2", 1_000_000


def write_parts(folder, count):
    for part in range(count):
        z1, z2, noise, own = np.random.default_rng(part).standard_normal((4, PARTITION))
        x = 0.6 * z1 + 0.3 * z2**2 + noise
        frame = pd.DataFrame({"y": 1 + x + 0.8 * noise + 0.6 * own, "x": x, "z1": z1, "z2": z2})
        frame.to_parquet(folder / f"part{part:03}.parquet", compression=None)
    return sorted(map(str, folder.iterdir()))


def gap(first, second):
    return ((first.params - second.params) / first.bse).abs().max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=30)
    millions = parser.parse_args().millions
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1.5GB",
        host="127.0.0.1",
        dashboard_address=None,
    )
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
        paths = write_parts(Path(folder), millions)
        few = dd.read_parquet(paths[:2])
        shift = gap(kmd(FORMULA, few.compute()).fit(), kmd(FORMULA, few).fit())
        print(
            f"2,000,000 rows: Dask differs from memory by {shift:.1e} standard errors", flush=True
        )

        began = time.perf_counter()
        whole = kmd(FORMULA, dd.read_parquet(paths)).fit()
        seconds = time.perf_counter() - began
        print(
            f"{whole.nobs:,} rows: {seconds:.0f} s, rank {whole.rank}, p = "
            f"{whole.spec_test().pvalue:.3f}",
            flush=True,
        )

        held = dd.read_parquet(paths[:1]).compute()
        in_memory = best_seconds(lambda: kmd(FORMULA, held).fit().summary()) / len(held)
        print(f"Time a row over that in memory: {seconds / whole.nobs / in_memory:.2f}", flush=True)

        threading.Timer(seconds / 2, cluster.scale, [1]).start()
        shift = gap(whole, kmd(FORMULA, dd.read_parquet(paths)).fit())
        print(f"{len(client.nthreads())} worker left: differs by {shift:.1e} standard errors")
