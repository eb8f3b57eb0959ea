"""Writing a file so that a crash or a full disk leaves either the old content or the new."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.output import check_free


def write_atomically(path: Path, data: bytes, overwrite: bool) -> None:
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    try:
        check_free(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on systems that let a folder be opened."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
