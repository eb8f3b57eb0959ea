"""The JSON and Parquet files of a case. Whatever in them is not asked for is refused by name."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.formats.files import reading
from jaxsddp.formats.sheets.text import read_text

DATA_FOLDERS = ("system", "constraints", "scenarios")
# They describe, and change nothing in the problem.
_REMARKS = frozenset({"$schema", "description", "label", "operational_start_date"})
MAX_NAMED = 3


class Record:
    """A JSON object that remembers which of its fields were read."""

    def __init__(self, fields: dict[str, Any], file: str, path: str = "", owner: str = "") -> None:
        self.file, self.path, self._read = file, path, set(_REMARKS)
        self._ignored: set[str] = set()
        self.owner = str(fields["name"]) if "name" in fields and not owner else owner
        self._fields = {name: self._wrapped(value, f"{path}{name}.") for name, value in fields.items()}

    def _wrapped(self, value: Any, path: str) -> Any:
        if isinstance(value, list):
            return [self._wrapped(item, path) for item in value]
        return Record(value, self.file, path, self.owner) if isinstance(value, dict) else value

    def __getitem__(self, name: str) -> Any:
        if (value := self.get(name)) is None:
            raise InputError(
                f"{self.file}: {self.path}{name} is missing" + (f" in {self.owner!r}" if self.owner else "")
            )
        return value

    def get(self, name: str, default: Any = None) -> Any:
        self._read.add(name)
        value = self._fields.get(name)
        return default if value is None else value

    def part(self, name: str) -> Record:
        """An inner object, or an empty one."""
        return self.get(name, Record({}, self.file, f"{self.path}{name}.", self.owner))

    def ignore(self, *names: str) -> None:
        """Count fields as read, with all that they hold, since they do not change this problem."""
        self._ignored.update(names)

    def unread(self) -> Iterator[tuple[str, str]]:
        """The path and the owner of each field that holds something and was not read."""
        for name, value in self._fields.items():
            if name in self._ignored:
                continue
            if name not in self._read and value not in (None, []):
                yield f"{self.path}{name}", self.owner
            for inner in (value if isinstance(value, list) else [value]) if name in self._read else ():
                yield from inner.unread() if isinstance(inner, Record) else ()


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._records: dict[str, Record] = {}
        self._opened: set[str] = set()
        # By file and text, the names of the parts that each concerns.
        self._refused: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        self._differing: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)

    def has(self, name: str) -> bool:
        return (self.path / name).is_file()

    def record(self, name: str, *, required: bool = False) -> Record:
        """A JSON file. One that is not there reads as empty."""
        if name not in self._records:
            self._records[name] = Record(self.plain(name) if required or self.has(name) else {}, str(self.path / name))
        return self._records[name]

    def plain(self, name: str) -> dict[str, Any]:
        """A JSON file whose fields are not watched."""
        self._opened.add(name)
        try:
            document = json.loads(read_text(self.path / name))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.path / name}: is not valid JSON: {error}") from None
        if not isinstance(document, dict):
            raise InputError(f"{self.path / name}: must hold a JSON object")
        return document

    def rows(self, name: str, needed: Collection[str], optional: Collection[str] = ()) -> list[dict[str, Any]]:
        """A Parquet file, with None in the optional columns that it lacks. One that is not there has no rows."""
        import pyarrow
        from pyarrow import parquet

        self._opened.add(name)
        if not self.has(name):
            return []
        try:
            with reading(self.path / name):
                table = parquet.read_table(self.path / name)
        except pyarrow.ArrowException as error:
            raise InputError(f"{self.path / name}: is not a Parquet file that can be read: {error}") from None
        filled = {column for column in table.column_names if table[column].null_count < len(table)}
        for column in needed:
            if column not in table.column_names or table[column].null_count:
                raise InputError(f"{self.path / name}: needs a value in every row of the column {column}")
        for column in sorted(filled - {*needed, *optional}):
            self.refuse(name, f"the column {column}")
        return [dict.fromkeys(optional) | row for row in table.to_pylist()]

    def ignore(self, *names: str) -> None:
        """Pass over files that something else stands in for."""
        self._opened.update(names)

    def refuse(self, name: str, what: str, owner: str = "") -> None:
        """Note something that changes the problem and that we do not model."""
        self._refused[name, what][owner] = None

    def warn(self, name: str, difference: str, owner: str = "") -> None:
        """Note something that we model, but not as that program does."""
        self._differing[name, difference][owner] = None

    def warnings(self) -> list[str]:
        return [
            f"{self.path / name}{_of(list(filter(None, owners)))}: {difference}"
            for (name, difference), owners in self._differing.items()
        ]

    def refusals(self, *, whole: bool = True) -> list[str]:
        """All of them. With `whole`, every field and data file that has not been read is one."""
        for name, record in self._records.items() if whole else ():
            for path, owner in record.unread():
                self.refuse(name, path, owner)
        files = (file for folder in (".", *DATA_FOLDERS) for file in sorted((self.path / folder).glob("*")))
        for file in files if whole else ():
            name = file.relative_to(self.path).as_posix()
            if file.suffix in (".json", ".parquet") and name not in self._opened and not file.name.startswith("."):
                self.refuse(name, "this file")
        return [
            f"{self.path / name}: {what}{_of(list(filter(None, owners)))} is not modelled"
            for (name, what), owners in self._refused.items()
        ]

    @contextmanager
    def blaming(self, name: str) -> Iterator[None]:
        """A value of the wrong kind, or an id that nothing has, trips the code that reads it."""
        try:
            yield
        except InputError:
            raise
        except (KeyError, IndexError) as error:
            raise InputError(f"{self.path / name}: refers to {error}, which the case does not have") from None
        except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise InputError(f"{self.path / name}: holds a value of the wrong kind ({error})") from None


def _of(owners: list[str]) -> str:
    more = f" and {len(owners) - MAX_NAMED} more" if owners[MAX_NAMED:] else ""
    return f" ({', '.join(owners[:MAX_NAMED])}{more})" if owners else ""
