"""One progress bar for each call of the user's, advanced by the loops beneath it."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from tqdm.auto import tqdm

#: A call that ends sooner than this shows no bar, unless the user asked for one.
QUIET_SECONDS = 2.0
Item = TypeVar("Item")


@dataclass
class _Task:
    """One call's bar. ``step`` counts its outermost loops, and ``looping`` says that one runs."""

    label: str
    shows_at: float
    step: int = 0
    looping: bool = False
    bar: Any = field(default=None)

    def show(self, done: int, total: int) -> None:
        if self.bar is None:
            if time.monotonic() < self.shows_at:
                return
            self.bar = tqdm(total=total, leave=False)
        label = f"{self.label}, step {self.step}: "
        if self.bar.desc != label:
            self.bar.desc = label
            self.bar.reset(total)
        self.bar.update(done - self.bar.n)


_task: ContextVar[_Task | None] = ContextVar("kmdstats_task", default=None)


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def reporting(label: str, progress: bool | None = None) -> Iterator[None]:
    """Show a bar: at once if ``progress``, never if False, else when slow and interactive."""
    task = None
    if progress or (progress is None and _interactive()):
        task = _Task(label, time.monotonic() + (0.0 if progress else QUIET_SECONDS))
    token = _task.set(task)
    try:
        yield
    finally:
        _task.reset(token)
        if task is not None and task.bar is not None:
            task.bar.close()


def track(items: Iterable[Item], total: int) -> Iterator[Item]:
    """Yield ``items``; the outermost loop with several of them moves the bar."""
    task = _task.get()
    if task is None or task.looping or total < 2:
        yield from items
        return
    task.looping = True
    task.step += 1
    try:
        for done, item in enumerate(items, start=1):
            yield item
            task.show(done, total)
    finally:
        task.looping = False
