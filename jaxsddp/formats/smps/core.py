"""The core file, which HiGHS reads, and the time file, which gives each of its columns and rows a stage."""

from __future__ import annotations

import itertools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import highspy
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.problem_files import MAX_STAGES
from jaxsddp.formats.smps.records import Record, Section, read_sections
from jaxsddp.model.linear_program import LinearProgram

LINEAR = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "OBJSENSE")
NOT_READ = ("OBJNAME", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS", "NODES", "ARCS")
BOUNDS_WITH_A_VALUE = ("UP", "LO", "FX", "LI", "UI")


class Core(NamedTuple):
    """The deterministic LP, and what the other two files need to know of how it was written."""

    name: str
    program: LinearProgram
    columns: dict[str, int]
    rows: dict[str, int]  # without the free rows
    senses: dict[str, str]  # N, E, L or G for every row, in the file's order
    sense: ndarray  # the same for `rows`
    objective: str
    ranges: Float[ndarray, " row"]  # NaN where a row has none
    vectors: dict[str, str]  # RHS or RANGES, by the name that the file gives the vector
    has_spaces: bool  # in its names, so that fields go by their positions

    def sections(self, path: Path, keywords: tuple[str, ...]) -> list[Section]:
        """The sections of the time file or the stoch file, in the layout of the core."""
        sections = read_sections(path, keywords)
        return [section.in_fixed_columns() for section in sections] if self.has_spaces else sections


class Periods(NamedTuple):
    stages: dict[str, int]  # by name
    of_column: Int[ndarray, " column"]
    of_row: Int[ndarray, " row"]


def read_core(path: Path) -> Core:
    sections = read_sections(path, LINEAR + NOT_READ)
    for section in (section for section in sections if section.keyword in NOT_READ):
        section.header.fail(
            f"{section.keyword} is not read; the core must be a linear problem, with or without integers"
        )
    has_spaces = any(len(record.fields) > 2 for record in _records(sections, "ROWS"))
    has_spaces |= any(_has_spaced_name(record) for record in _records(sections, "COLUMNS"))
    if has_spaces:
        sections = [section.in_fixed_columns() if section.keyword != "OBJSENSE" else section for section in sections]
    senses = _senses(_records(sections, "ROWS"))
    if "N" not in senses.values():
        raise InputError(f"{path}: has no objective, which is a row of type N")
    _check_records(sections, senses)

    program, columns, rows = _with_highs(path, sections, has_spaces)
    ranges = np.full(len(rows), np.nan)
    vectors: dict[str, str] = {}
    for keyword in ("RHS", "RANGES"):
        for record in _records(sections, keyword):
            is_named = len(record.fields) % 2
            vectors |= {record.fields[0]: keyword} if is_named else {}
            for field in range(is_named, len(record.fields), 2):
                if keyword == "RANGES" and record.fields[field] in rows:
                    ranges[rows[record.fields[field]]] = record.number(field + 1)
    name = " ".join(sections[0].header.fields[1:]) if sections[0].keyword == "NAME" else ""
    objective = next(row for row, sense in senses.items() if sense == "N")
    return Core(
        name,
        program,
        columns,
        rows,
        senses,
        np.array([senses[row] for row in rows], str),
        objective,
        ranges,
        vectors,
        has_spaces,
    )


def _records(sections: list[Section], keyword: str) -> list[Record]:
    return [record for section in sections if section.keyword == keyword for record in section.records]


def _has_spaced_name(record: Record) -> bool:
    return len(record.fields) % 2 == 0 and " " in record.text[4:12].strip() and not record.text[12:14].strip()


def _senses(records: list[Record]) -> dict[str, str]:
    senses: dict[str, str] = {}
    for record in records:
        record.expect([2], "a type and a name")
        sense, name = record.fields
        if sense not in ("N", "E", "L", "G") or name in senses:
            record.fail(f"the row {name!r:.60} " + ("is there twice" if name in senses else "must be N, E, L or G"))
        senses[name] = sense
    return senses


def _check_records(sections: list[Section], senses: dict[str, str]) -> None:
    """HiGHS passes over an unknown name or a repeated one, and reads as much of a number as it can."""
    rows = dict.fromkeys(senses, 0)
    columns: dict[str, int] = {}
    for keyword, counts in ("COLUMNS", [3, 5]), ("RHS", [2, 3, 4, 5]), ("RANGES", [3, 5]):
        records = [record for record in _records(sections, keyword) if "'MARKER'" not in record.fields]
        for number, (name, group) in enumerate(itertools.groupby(records, _vector_name)):
            given: set[str] = set()
            for record in group:
                record.expect(counts, "a name, and one or two pairs of a row and a number")
                if keyword != "COLUMNS" and number:
                    record.fail(f"{name!r:.60} is a second {keyword} vector, and only one is read")
                if keyword == "COLUMNS" and columns.setdefault(name, number) != number:
                    record.fail(f"the entries of {name!r:.60} are not all together")
                for field in range(len(record.fields) % 2, len(record.fields), 2):
                    record.look_up(field, rows, "row")
                    record.number(field + 1)
                    if record.fields[field] in given:
                        record.fail(f"{name!r:.60} already has a number in the row {record.fields[field]!r:.60}")
                    given.add(record.fields[field])
    for record in _records(sections, "BOUNDS"):
        if record.fields[0] in BOUNDS_WITH_A_VALUE:
            record.expect([3, 4], "a type, a name, a column and a number")
            record.look_up(-2, columns, "column")
            record.number(-1)
        elif record.fields[0] not in ("FR", "MI", "PL", "BV"):
            record.fail(f"a bound of type {record.fields[0]!r:.20} is not read")
        elif not any(field in columns for field in record.fields[1:3]):
            record.look_up(min(2, len(record.fields) - 1), columns, "column")


def _vector_name(record: Record) -> str:
    return record.fields[0] if len(record.fields) % 2 else ""


def _with_highs(
    path: Path, sections: list[Section], has_spaces: bool
) -> tuple[LinearProgram, dict[str, int], dict[str, int]]:
    """The LP, and the numbers of its columns and rows. HiGHS gets a clean copy, under a name that it knows."""
    from scipy.sparse import csc_array

    lines = []
    for keyword, header, records in sections:
        lines += [keyword] + [f"    {sense.upper()}" for sense in header.fields[1:] if keyword == "OBJSENSE"]
        lines += [record.text if has_spaces else " " + " ".join(record.fields) for record in records]
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder) / "core.mps", Path(folder) / "log"
        copy.write_text("\n".join([*lines, "ENDATA", ""]), encoding="utf-8")
        for option, value in (
            ("log_to_console", False),
            ("log_file", str(log)),
            ("mps_parser_type_free", not has_spaces),
        ):
            highs.setOptionValue(option, value)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        said = [line.partition(":") for line in log.read_text(encoding="utf-8", errors="replace").splitlines()]
    complaints = "; ".join([text.strip() for kind, _, text in said if kind in ("WARNING", "ERROR")][:3])
    if status == highspy.HighsStatus.kError or not highs.getNumCol():
        raise InputError(f"{path}: HiGHS cannot read it as an MPS file: {complaints or 'it has no columns'}")
    if complaints:
        warnings.warn(f"{path}: HiGHS says: {complaints}", stacklevel=2)

    lp = highs.getLp()
    entries, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    kinds = lp.integrality_ or [highspy.HighsVarType.kContinuous] * lp.num_col_
    program = LinearProgram(
        cost=np.array(lp.col_cost_),
        lower=np.array(lp.col_lower_),
        upper=np.array(lp.col_upper_),
        integer=np.array([kind == highspy.HighsVarType.kInteger for kind in kinds]),
        matrix=csc_array((entries.value_, entries.index_, entries.start_), shape, dtype=float).tocsr(),
        row_lower=np.array(lp.row_lower_),
        row_upper=np.array(lp.row_upper_),
        constant=lp.offset_,
        maximise=lp.sense_ == highspy.ObjSense.kMaximize,
    )
    columns, rows = (dict(zip(map(str.strip, names), itertools.count())) for names in (lp.col_names_, lp.row_names_))
    return program, columns, rows


def read_time(path: Path, core: Core) -> Periods:
    sections = core.sections(path, ("PERIODS", "COLUMNS", "ROWS"))
    listed = _records(sections, "PERIODS")
    is_explicit = any(section.keyword in ("COLUMNS", "ROWS") for section in sections)
    stages: dict[str, int] = {}
    for record in listed:
        record.expect([1] if is_explicit else [3], "a period" if is_explicit else "a column, a row and a period")
        if record.fields[-1] in stages:
            record.fail(f"the period {record.fields[-1]!r:.60} is there twice")
        stages[record.fields[-1]] = len(stages)
    if not 1 <= len(stages) <= MAX_STAGES:
        raise InputError(f"{path}: has {len(stages):,} periods, and from 1 to {MAX_STAGES:,} are read")

    every_row = dict(zip(core.senses, itertools.count()))
    if is_explicit:
        of_column = _listed_stages(_records(sections, "COLUMNS"), core.columns, stages, "column")
        of_row = _listed_stages(_records(sections, "ROWS"), every_row, stages, "row")
    else:
        of_column = _stages_in_order(listed, 0, core.columns, "column")
        of_row = _stages_in_order(listed, 1, every_row, "row", unplaced=core.objective)
    periods = Periods(stages, of_column, of_row[[every_row[name] for name in core.rows]])
    for what, names, found in ("column", core.columns, periods.of_column), ("row", core.rows, periods.of_row):
        for place in np.flatnonzero(found < 0)[:1]:
            raise InputError(f"{path}: puts the {what} {list(names)[place]!r:.60} in no period")
    return periods


def _listed_stages(records: list[Record], known: dict[str, int], stages: dict[str, int], what: str) -> ndarray:
    found = np.full(len(known), -1)
    for record in records:
        record.expect([2], f"a {what} and a period")
        found[record.look_up(0, known, what)] = record.look_up(1, stages, "period")
    return found


def _stages_in_order(
    records: list[Record], field: int, known: dict[str, int], what: str, unplaced: str = ""
) -> ndarray:
    """Each record names the first column and row of its period. A first period with no rows may name any row."""
    starts = [record.look_up(field, known, what) for record in records]
    if records[0].fields[field] == unplaced:
        starts[0] = 0
    for record, start, before in zip(records[1:], starts[1:], starts, strict=False):
        if start < before:
            record.fail(f"the {what} {record.fields[field]!r:.60} comes before that of the period before")
    return np.searchsorted(starts, np.arange(len(known)), "right") - 1
