"""A table of the planner's own inflow scenarios, to simulate a policy on."""

from __future__ import annotations

from pathlib import Path

from jaxtyping import Float
from numpy import ndarray

from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.cases.schema import VERSION
from jaxsddp.formats.cases.wide_tables import WideTables
from jaxsddp.formats.files import reading
from jaxsddp.formats.sheets.book import Book, read_table, warn_of
from jaxsddp.hydro import Case

LABELS = ("scenario", "stage")


def read_given_inflows(path: Path, case: Case) -> dict[int, Float[ndarray, "stage site"]]:
    """By the number of each scenario, in the units of the case and the order of its sites."""
    faults, sites = Faults(), case.inflows.names
    with reading(path):
        table = read_table(path, (*LABELS, *sites), faults.skipped, filled=LABELS)
        dates = case.start_year, case.start_month, case.calendar
        tables = WideTables(Book(path.parent, []), faults, case.units, *dates, VERSION, case.stages, {"sites": sites})
        scenarios = tables.given_inflows(table)
    warn_of(faults.skipped)
    return scenarios
