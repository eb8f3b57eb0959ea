"""Where tables come from: the files of a folder, or the sheets of a workbook."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.sheets.cells import Sheet
from jaxsddp.formats.sheets.choices import NO_CHOICES, Choices
from jaxsddp.formats.sheets.layout import TOP_ROWS, names_found, table_on
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.text import read_text, text_sheet
from jaxsddp.formats.sheets.workbook import workbook_sheets
from jaxsddp.names import hint, key

WORKBOOKS = (".xlsx", ".xlsm")
SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOKS)
NOT_READ = (".xls", ".ods", ".numbers")
MAX_WARNINGS = 8


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in WORKBOOKS


def find_file(folder: Path, stem: str, suffixes: Sequence[str] = SUFFIXES) -> Path | None:
    """The file of this name in a folder, in any letter case and with any of the suffixes."""
    names = {stem.lower() + suffix for suffix in suffixes}
    found = sorted(path for path in folder.iterdir() if path.name.lower() in names)
    if len(found) > 1:
        raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are there; keep one")
    return found[0] if found else None


def read_sheets(path: Path) -> list[Sheet]:
    if path.suffix.lower() in NOT_READ:
        raise InputError(f"{path}: {path.suffix} files are not read; save it as .xlsx or CSV")
    return workbook_sheets(path) if is_workbook(path) else [text_sheet(path)]


def read_table(
    path: str | Path,
    expect: Sequence[str] = (),
    notes: list[str] | None = None,
    choices: Choices = NO_CHOICES,
    filled: Sequence[str] | None = None,
) -> Table:
    """The table in a file, as `table_on` finds it. What is skipped goes to `notes`, or else is warned of."""
    path, told = Path(path), [] if notes is None else notes
    sheets = read_sheets(path)
    chosen = stated_sheet(path, sheets, choices) or _only_fitting_sheet(path, sheets, filled or expect, choices)
    told += skipped(sheet for sheet in sheets if sheet is not chosen and not choices.sheet)
    table = table_on(chosen, expect, told, choices, filled)
    warn_of(told if notes is None else [])
    return table


def stated_sheet(path: Path, sheets: Sequence[Sheet], choices: Choices) -> Sheet | None:
    """The sheet that the user has named, if any."""
    if choices.sheet is None:
        return None
    if found := [sheet for sheet in sheets if key(sheet.name) == key(choices.sheet) and not sheet.separator]:
        return min(found, key=lambda sheet: sheet.name != choices.sheet)
    names = [sheet.name for sheet in sheets if not sheet.separator]
    raise InputError(f"{path}: has no sheet {choices.sheet!r}; {hint(choices.sheet, names)}")


def _only_fitting_sheet(path: Path, sheets: list[Sheet], titles: Sequence[str], choices: Choices) -> Sheet:
    """The sheet that is named like its file, or else the one visible sheet that has the most of these titles."""
    if named := [sheet for sheet in sheets if _stem(sheet.name) == key(path.stem)]:
        return named[0]
    visible = [sheet for sheet in sheets if not sheet.hidden and sheet.lines] or sheets[:1]
    fits = [
        (max((names_found(line, titles) for line in sheet.lines[:TOP_ROWS]), default=0), sheet.has_table)
        for sheet in visible
    ]
    best = [sheet for sheet, fit in zip(visible, fits, strict=True) if fit == max(fits)]
    if len(best) > 1:
        found = f"the table may be on sheet {best[0].name!r} or on {best[1].name!r}"
        raise InputError(f"{path}: {found}; name the right one {path.stem!r}{choices.advice('sheet')}")
    return best[0]


def skipped(sheets: Iterable[Sheet], reason: str = "is not read") -> list[str]:
    """A note on each of the sheets that has anything on it."""
    return [f"{sheet.place}: {reason}" for sheet in sheets if not sheet.is_empty]


def warn_of(notes: Iterable[str]) -> None:
    distinct = list(dict.fromkeys(notes))
    more = [f"and {len(distinct) - MAX_WARNINGS} more notes of this kind"] if distinct[MAX_WARNINGS:] else []
    for note in distinct[:MAX_WARNINGS] + more:
        warnings.warn(note, stacklevel=3)


def _stem(name: str) -> str:
    """What a sheet's name shares with that of the file that it stands for."""
    stem, dot, suffix = name.rpartition(".")
    return key(stem if dot + suffix.lower() in (*SUFFIXES, ".toml") else name)


class Book:
    """Tables by name, wherever they are kept. It remembers what was asked for, to tell what was left unread.

    In a folder, a table is the file of its name. A workbook there stands in for files too, if it has a sheet for one
    of the `essential` tables that has no file. That keeps out a copy of old figures, or a workbook of results.
    """

    def __init__(
        self, path: Path, notes: list[str], essential: Sequence[str] = (), choices: Mapping[str, Choices] | None = None
    ) -> None:
        self.path = path
        self.notes = notes
        self.choices = dict(choices or {})  # by table
        self.folder = path if path.is_dir() else path.parent
        self.absent: set[str] = set()  # asked for, and not there
        self._used: set[Path | Sheet] = set()
        self._files: list[Path] = []
        self._sheets: list[Sheet] = []
        if not path.is_dir():
            self._sheets = read_sheets(path)
            return
        files = (file for file in sorted(path.iterdir()) if not file.name.startswith(("~$", ".")))  # not lock files
        self._files = [file for file in files if file.suffix.lower() in (*SUFFIXES, *NOT_READ)]
        lacking = {key(self._sheet_name(name)) for name in essential if not find_file(path, name)}
        for file in filter(is_workbook, self._files if lacking else ()):
            sheets = read_sheets(file)
            if lacking.intersection(_stem(sheet.name) for sheet in sheets):
                self._used.add(file)
                self._sheets += sheets

    def place(self, name: str) -> str:
        """Where a table of this name would be."""
        return f"{self.path / name}.csv" if self.path.is_dir() else f"{self.path}, sheet {name}"

    def table(
        self, name: str, expect: Sequence[str] = (), filled: Sequence[str] | None = None, *, required: bool = False
    ) -> Table | None:
        """The table of this name, as `table_on` finds it, or None if it is not there and not `required`."""
        choices = self.choices.get(name, NO_CHOICES)
        file = find_file(self.path, name) if self.path.is_dir() else None
        is_shared = file in self._used and any(_stem(each.name) == key(self._sheet_name(name)) for each in self._sheets)
        if file and not is_shared:
            self._used.add(file)
            return read_table(file, expect, self.notes, choices, filled)
        stated_sheet(self.path, self._sheets, choices)  # which refuses one that is not there
        if sheet := self.sheet(self._sheet_name(name)):
            return table_on(sheet, expect, self.notes, choices, filled)
        if required:
            kind = "file" if self.path.is_dir() else "sheet"
            raise InputError(f"{self.place(name)}: no such {kind}, and a case needs this table")
        return None

    def _sheet_name(self, table: str) -> str:
        return self.choices.get(table, NO_CHOICES).sheet or table

    def sheet(self, name: str) -> Sheet | None:
        found = [sheet for sheet in self._sheets if _stem(sheet.name) == _stem(name)]
        if len(found) > 1:
            raise InputError(f"{found[0].place} and {found[1].place}: both are there; keep one")
        self._used.update(found)
        if not found:
            self.absent.add(name)
        elif found[0].hidden:
            self.notes.append(f"{found[0].place}: is hidden, but read all the same")
        return found[0] if found else None

    def sheets_after(self, prefix: str) -> dict[str, Sheet]:
        """The visible sheets named like "history North", by the rest of their names."""
        found = {}
        for sheet in self._sheets:
            rest = sheet.name[len(prefix) :]
            if sheet.name.lower().startswith(prefix) and rest[:1] in (" ", "_", "-") and not sheet.hidden:
                found[rest.strip(" _-")] = sheet
        self._used.update(found.values())
        return found

    def file(self, name: str) -> Path:
        """The file that a setting names. It may since have been saved in another letter case, or as a workbook."""
        path = self.folder / name.replace("\\", "/")
        if not path.exists() and path.parent.is_dir():
            suffixes = SUFFIXES if path.suffix.lower() in (*SUFFIXES, "") else [path.suffix.lower()]
            path = find_file(path.parent, path.stem, suffixes) or path
        self._used.add(path)
        return path

    def document(self, name: str) -> tuple[str, str]:
        """The place and the text of a file, or of a sheet that holds it line by line."""
        is_own_file = self.path.is_dir() and self.file(name).is_file()
        if not is_own_file and (sheet := self.sheet(name)):
            lines = {line.number: " ".join(line.texts) for line in sheet.lines}
            return sheet.place, "\n".join(lines.get(row + 1, "") for row in range(max(lines, default=0)))
        return str(self.file(name)), read_text(self.file(name))

    def unread(self) -> list[tuple[str, str]]:
        """The name and the place of each file and sheet that nothing has asked for."""
        files = [(file.stem, str(file)) for file in self._files if file not in self._used]
        sheets = [sheet for sheet in self._sheets if sheet not in self._used and not sheet.is_empty]
        return files + [(sheet.name, sheet.place) for sheet in sheets]
