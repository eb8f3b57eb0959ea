"""Reading a file within a limit, and writing one so that a crash or a full disk leaves the old content or the new."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxsddp.errors import InputError


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal into a message that names the path."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def read_at_most(path: Path, limit: int) -> bytes:
    """The content of a file or a pipe, refused if it passes `limit` bytes."""
    with reading(path), path.open("rb") as file:
        if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
            return data
    raise InputError(f"{path}: the file is larger than the limit of {limit // 10**6} MB")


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
