"""Reading a file, within a limit on its size."""

from __future__ import annotations

import contextlib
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


def read_at_most(path: Path, limit: int) -> bytes:
    """The content of a file or a pipe, refused if it passes `limit` bytes."""
    with reading(path), path.open("rb") as file:
        if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
            return data
    raise InputError(f"{path}: the file is larger than the limit of {limit // 10**6} MB")
