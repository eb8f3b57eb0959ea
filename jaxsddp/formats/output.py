"""Where a command's output may go."""

from pathlib import Path

from jaxsddp.errors import InputError


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot take a new file. Called before long work, so that the refusal comes at once."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file in it")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists; choose another name, or replace it with --force")
