"""Writing a file so that a crash or a full disk leaves the old content or the new."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxsddp.errors import InputError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot take a new file. Called before long work, so that the refusal comes at once."""
    with writing(path):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file in it")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; choose another name, or replace it with --force")


def write_atomically(path: Path, data: bytes, overwrite: bool) -> None:
    check_free(path, overwrite)
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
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
