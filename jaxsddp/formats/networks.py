"""PyPSA's networks in NetCDF: one file whose scenarios are the weather years, or a folder with a file for each."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.formats.files import reading
from jaxsddp.interop.extras import require
from jaxsddp.model.problem import Problem


def network_files(path: Path) -> list[Path]:
    """The networks that a path names. A hidden file, such as macOS leaves beside a copy, is not one."""
    candidates = sorted(each for each in path.iterdir() if not each.name.startswith(".")) if path.is_dir() else [path]
    return [each for each in candidates if each.suffix.lower() == ".nc" and not each.is_dir()]


def read_networks(path: Path, *, stages: int | None, drop_coupling: bool) -> Problem:
    """The problem of the networks that PyPSA has saved at a path."""
    if stages is None:
        raise InputError(f"{path}: say into how many stages to cut the network's snapshots, as in --stages 12")
    files = network_files(path)
    for file in files:
        with reading(file):
            file.open("rb").close()
    pypsa = require("pypsa")
    from jaxsddp.interop.networks.reader import from_pypsa

    with _without_chatter(), pypsa.option_context("general.allow_network_requests", False):
        years = {file.stem: _network(pypsa, file) for file in files}
        try:
            return from_pypsa(years, stages, drop_coupling=drop_coupling)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _network(pypsa: Any, file: Path) -> Any:
    damaged = InputError(f"{file}: is not a network that PyPSA's `export_to_netcdf` wrote, or is damaged")
    try:
        network = pypsa.Network(file.resolve())
    except (OSError, ValueError, KeyError, AttributeError, TypeError, RuntimeError):
        raise damaged from None
    if network.buses.empty:
        raise damaged
    return network


@contextlib.contextmanager
def _without_chatter() -> Iterator[None]:
    """Keep PyPSA's warnings about the data, but not its progress or what it tells programmers.

    Making a network turns on the log of the whole program, unless that already has a handler.
    """
    root, handler = logging.getLogger(), logging.StreamHandler()
    if not root.handlers:
        root.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        root.removeHandler(handler)
