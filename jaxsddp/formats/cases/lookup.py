"""Find a hydrothermal case by its name, its folder or its workbook."""

from __future__ import annotations

from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.cases.writer import write_case
from jaxsddp.formats.files import reading
from jaxsddp.formats.sheets.book import warn_of
from jaxsddp.formats.table import recognise
from jaxsddp.hydro import Case

__all__ = ["load_case", "review_case", "write_case"]


def load_case(case: str | Path, *, fitted: str | Path | None = None) -> Case:
    """Read a hydrothermal case. An error lists every fault, and a warning names whatever in the files is skipped.

    Args:
        case: A case folder or workbook, another planner's folder, or a built-in case: brazil, cascade or tiny. A folder
            that holds a case goes before the built-in case of the same name.
        fitted: Novomodelo's output for a case of its own. It gives the planes, evaporation, inflow model and openings.

    Returns:
        The case, whose `problem` method gives the problem to train on.
    """
    faults = Faults()
    found = find_case(case, faults, fitted)
    warn_of(faults.skipped)
    return found


def review_case(case: str | Path, *, fitted: str | Path | None = None) -> tuple[Case, list[str]]:
    """The case, and notes on what in its files was skipped or assumed."""
    faults = Faults()
    return find_case(case, faults, fitted), faults.remarks


def find_case(case: str | Path, faults: Faults, fitted: str | Path | None = None) -> Case:
    kind, path = recognise(case)
    if not kind.is_case:
        raise InputError(f"{path}: is {kind.name}, and not a hydrothermal case")
    if fitted and "fitted" not in kind.options:
        raise InputError(f"{case}: is not a Novomodelo case or a NEWAVE deck, so --fitted does not apply")
    with reading(path):
        return kind.read(path, faults, **({"fitted": Path(fitted)} if fitted else {}))
