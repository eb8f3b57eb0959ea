"""Find a hydrothermal case by name or by folder."""

from __future__ import annotations

from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.msppy import is_msppy_folder, read_msppy
from jaxsddp.hydro import Case
from jaxsddp.hydro.builtin import BUILT_IN


def load_case(case: str | Path) -> Case:
    """A built-in case (brazil, cascade or tiny), a case folder, or a folder in MSPPy's layout."""
    if isinstance(case, str) and case in BUILT_IN:
        return BUILT_IN[case]()
    if Path(case).is_dir() and is_msppy_folder(Path(case)):
        return read_msppy(Path(case))
    raise InputError(f"{case}: no such case")
