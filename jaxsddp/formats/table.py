"""The formats that can stand for a case, and how a path is recognised as one of them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.msppy import is_msppy_folder, read_msppy
from jaxsddp.formats.cases.reader import read_case
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.exchange.mspformat import read_mspformat
from jaxsddp.formats.exchange.stochoptformat import read_stochoptformat
from jaxsddp.formats.files import reading
from jaxsddp.formats.jade.jade_case import is_jade, read_jade
from jaxsddp.formats.networks import network_files, read_networks
from jaxsddp.formats.novomodelo.conversion import is_novomodelo_case, read_novomodelo
from jaxsddp.formats.novomodelo.newave import is_newave_deck, read_newave
from jaxsddp.formats.sheets.book import NOT_READ, find_file, is_workbook
from jaxsddp.formats.smps import reader as smps
from jaxsddp.hydro.builtin.catalogue import BUILT_IN
from jaxsddp.names import hint

Finder = Callable[[Path], Path | None]


class Format(NamedTuple):
    """One format. A hydrothermal case is `read(path, faults, **options)`, and a problem is `read(path, **options)`."""

    name: str
    find: Finder  # the file or folder to read, if the path names one in this format
    read: Callable[..., Any]
    options: tuple[str, ...] = ()
    is_case: bool = True


def _files(*endings: str) -> Finder:
    return lambda path: path if path.name.lower().endswith(endings) and not path.is_dir() else None


def _folders(matches: Callable[[Path], bool]) -> Finder:
    return lambda path: path if path.is_dir() and matches(path) else None


def _mspformat(path: Path) -> Path | None:
    """The problem file may be named without its ending. Its reader explains what to do with a lattice."""
    if path.is_dir() or path.name.lower().endswith((".json", ".json.gz")):
        return _files(".problem.json", ".problem.json.gz", ".lattice.json", ".lattice.json.gz")(path)
    return next(filter(Path.is_file, (Path(f"{path}.problem.json"), Path(f"{path}.problem.json.gz"))), None)


def _networks(path: Path) -> Path | None:
    return path if network_files(path) else None


def _own_case(path: Path) -> Path | None:
    if path.is_dir():
        return find_file(path, "case", [".toml"])
    return path if path.is_file() and (path.name.lower() == "case.toml" or is_workbook(path)) else None


STOCHOPTFORMAT = Format(
    "a StochOptFormat file", _files(".json", ".json.gz"), read_stochoptformat, ("relax_integers",), is_case=False
)
# The first format that finds the path reads it.
FORMATS = (
    Format("an MSPFormat file", _mspformat, read_mspformat, ("relax_integers",), is_case=False),
    STOCHOPTFORMAT,
    Format("an SMPS file", _files(*smps.ENDINGS), smps.read_smps, ("openings", "seed"), is_case=False),
    Format("a case folder or workbook", _own_case, read_case),
    Format("a Novomodelo case", _folders(is_novomodelo_case), read_novomodelo, ("fitted",)),
    Format("a NEWAVE or DECOMP deck", _folders(is_newave_deck), read_newave, ("fitted",)),
    Format("a folder of MSPPy", _folders(is_msppy_folder), read_msppy),
    Format("a folder of JADE", lambda path: path if is_jade(path) else None, read_jade),
    Format("a PyPSA network", _networks, read_networks, ("stages", "drop_coupling"), is_case=False),
)
_BUILT_IN = Format("a built-in case", lambda path: path, lambda path, faults: BUILT_IN[str(path)]())


def recognise(case: str | Path) -> tuple[Format, Path]:
    """The format of what the user calls a case, and the file or folder to read. Files go before built-in cases."""
    path = as_path(case)
    with reading(path):
        for kind in FORMATS:
            if found := kind.find(path):
                return kind, found
        if str(case) in BUILT_IN:
            return _BUILT_IN, path
        if path.suffix.lower() in NOT_READ:
            raise InputError(f"{path}: {path.suffix} files are not read; save it as .xlsx")
        if path.exists():
            kinds = "a folder with a case.toml or the files of Novomodelo, NEWAVE, JADE or MSPPy, nor an .xlsx workbook"
            raise InputError(f"{path}: is not {kinds}; `jaxsddp init` writes one")
    if is_workbook(path):
        raise InputError(f"{path}: no such file")
    raise InputError(f"{case}: no such folder, and no built-in case of that name; {hint(str(case), BUILT_IN)}")
