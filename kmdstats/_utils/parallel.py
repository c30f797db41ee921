"""Spread blocks of rows over threads, each with a single-threaded BLAS."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from kmdstats._utils.arrays import Array, spans
from kmdstats._utils.progress import track

Job = TypeVar("Job")
Result = TypeVar("Result")

BLOCK_ENTRIES = 100_000  # a block of kernel values this large stays in the processor's cache
#: A block has at least this many rows however wide it is, so that matrix products stay efficient.
MIN_BLOCK_ROWS = 512
#: A job takes up to this many blocks, which spreads the cost of handing it to a thread.
BLOCKS_PER_JOB = 16
#: Fewer jobs than this do not repay starting threads.
MIN_THREADED_JOBS = 4
#: Work on this many numbers is cut into enough jobs for threads, even if it has few blocks.
THREADED_ENTRIES = 2_000_000

#: The threads that BLAS had before `one_blas_thread`, or 0 outside it.
_taken_over: ContextVar[int] = ContextVar("taken_over", default=0)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def thread_budget() -> int:
    """How many threads this caller may keep busy."""
    # The BLAS limit is process-wide, so only the main thread may change it. Following
    # that limit also keeps joblib and Dask workers, which lower it, at one thread.
    if threading.current_thread() is not threading.main_thread():
        return 1
    of_blas = min((library.num_threads for library in _blas().lib_controllers), default=1)
    return _taken_over.get() or of_blas


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Leave all threads to `map_jobs`, for work in which those of BLAS cost more than they save.

    That is so for many small products. It is also so between sparse products, since BLAS's threads
    spin for a while after each call, and then take the processors from ours.
    """
    if _taken_over.get() or (budget := thread_budget()) == 1:
        yield
        return
    token = _taken_over.set(budget)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _taken_over.reset(token)


def has_one_blas_thread() -> bool:
    """Whether the caller is within `one_blas_thread`, and so must share out its products itself."""
    return bool(_taken_over.get())


def map_jobs(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """``work(job)`` for each job, in order, with few outcomes waiting at any time."""
    threads = thread_budget() if len(jobs) >= MIN_THREADED_JOBS else 1
    outcomes = map(work, jobs) if threads == 1 else _threaded(work, jobs, threads)
    return track(outcomes, len(jobs))


def _threaded(work: Callable[[Job], Result], jobs: Sequence[Job], threads: int) -> Iterator[Result]:
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[Result]] = deque()
        for job in jobs:
            waiting.append(pool.submit(work, job))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def sum_over_rows(work: Callable[[slice], Array | float], n: int, width: int) -> Any:
    """Σ ``work(rows)`` over blocks of ``n`` rows that have ``width`` numbers each."""
    blocks = spans(n, max(BLOCK_ENTRIES // max(width, 1), MIN_BLOCK_ROWS))
    if len(blocks) == 1:
        return work(blocks[0])
    # The jobs do not depend on the number of threads, so neither does the sum's rounding.
    per_job = BLOCKS_PER_JOB
    if n * width >= THREADED_ENTRIES:
        per_job = min(BLOCKS_PER_JOB, len(blocks) // MIN_THREADED_JOBS)
    jobs = [blocks[span] for span in spans(len(blocks), per_job)]
    return sum(map_jobs(lambda job: sum(work(rows) for rows in job), jobs))


def fill_rows(out: Array, work: Callable[[slice], Array], width: int) -> Array:
    """Set ``out[rows] = work(rows)`` block by block, and return ``out``."""

    def fill(rows: slice) -> float:
        out[rows] = work(rows)
        return 0.0

    sum_over_rows(fill, len(out), width)
    return out


def map_columns(work: Callable[[int], Result], width: int, n: int) -> list[Result]:
    """``work(j)`` for each of ``width`` columns with ``n`` rows; by threads if they are long."""
    return list((map_jobs if n * width >= THREADED_ENTRIES else map)(work, range(width)))
