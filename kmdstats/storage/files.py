"""Write and read the files of saved results."""

from __future__ import annotations

import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

from kmdstats.errors import StorageError


def write(value: Any, target: str | os.PathLike[str] | IO[bytes]) -> None:
    """Pickle ``value``; a path is replaced only by a whole file that is known to load."""
    data = pickle.dumps(value, protocol=4)
    try:
        pickle.loads(data)
    except Exception as error:
        raise StorageError(
            f"Nothing was saved, since the file would not load again ({error!r}). Fit on data "
            "with a plainer index or column types, or save with remove_data=True."
        ) from error
    if not isinstance(target, str | os.PathLike):
        target.write(data)
        return
    path = Path(target).resolve()
    # A rename within one folder is atomic, so a crash leaves the old file or the new one.
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(scratch, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, scratch)
        os.replace(scratch, path)
    except OSError as error:
        raise StorageError(
            f"Could not save to {os.fspath(target)!r}: {error.strerror}. Any earlier file there is "
            "unchanged; check the folder and its free space."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def read(source: str | os.PathLike[str] | IO[bytes]) -> Any:
    """Unpickle a path or an open binary file."""
    data = Path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read()
    try:
        return pickle.loads(data)
    except StorageError:
        raise
    except Exception as error:
        raise StorageError(
            f"The file is truncated, damaged or not a saved result ({error}). Restore it from a "
            "copy, or fit and save the model again."
        ) from error
