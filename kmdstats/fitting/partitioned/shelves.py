"""Where a pass leaves values for later ones: in files that all workers see, or else with Dask.

Dask moves values to disk by itself, but copies them back and writes them anew in every pass. A file
is only mapped into memory, and outlives the worker that wrote it.
"""

from __future__ import annotations

import mmap
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

import dask

from kmdstats.fitting.partitioned.passes import current_client

#: Each array starts at a multiple of this many bytes.
ALIGNMENT = 64


class Kept:
    """A ``value`` whose arrays lie in a file in ``folder``; without a folder, it holds them."""

    def __init__(self, value: Any, folder: Path | None) -> None:
        buffers: list[pickle.PickleBuffer] = []
        self._rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        self._sizes = [buffer.raw().nbytes for buffer in buffers]
        self._held = value if folder is None else None
        self.path = None if folder is None else folder / uuid.uuid4().hex
        if self.path is not None:
            with self.path.open("wb") as file:
                for start, buffer in zip(self._starts, buffers):
                    file.seek(start)
                    file.write(buffer.raw())
                file.truncate(self._starts[-1] + 1)  # an empty file cannot be mapped

    @property
    def _starts(self) -> list[int]:
        return [0, *accumulate(size + -size % ALIGNMENT for size in self._sizes)]

    def __sizeof__(self) -> int:
        """Dask goes by this when it decides what to move to disk, or to another worker."""
        return len(self._rest) + (sum(self._sizes) if self.path is None else 0)

    def load(self) -> Any:
        """The value, whose arrays must not be changed."""
        if self.path is None:
            return self._held
        with self.path.open("rb") as file:
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        buffers = (view[start : start + size] for start, size in zip(self._starts, self._sizes))
        return pickle.loads(self._rest, buffers=buffers)


def _free(parts: list[Any]) -> None:
    for part in parts:
        if isinstance(part, list):
            _free(part)
        elif isinstance(part, Kept) and part.path is not None:
            with suppress(OSError):
                part.path.unlink()
    parts.clear()


class Shelf:
    """What each task of a pass has `Kept`, or a list or a future of that, until it is unused."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = list(parts)
        self.free = weakref.finalize(self, _free, self.parts)


class Store:
    """The shelves of one set of rows, and their temporary ``folder`` if all workers can see it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        folder = Path(tempfile.mkdtemp(prefix="kmdstats-", dir=parent))
        self._remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self._client = current_client()
        seen = self._client.run(os.path.isdir, folder).values() if self._client else [True]
        self.folder = folder if seen and all(seen) else None
        self._shelves: weakref.WeakSet[Shelf] = weakref.WeakSet()

    def shelf(self, parts: list[Any]) -> Shelf:
        """For the ``parts`` that `reduce_tasks` has returned."""
        if self._client and self.folder:
            parts = self._client.gather(parts)
        shelf = Shelf(parts)
        self._shelves.add(shelf)
        return shelf

    def close(self) -> None:
        for shelf in list(self._shelves):
            shelf.free()
        self._remove()
