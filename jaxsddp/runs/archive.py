"""Nested records of arrays in one checksummed file, with no pickle.

The file is four parts, the first three ended by a newline: the format's name and version, the SHA-256 of all that
follows it, the records as JSON, and the bytes of the arrays, to which the JSON points.
"""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import json
import math
import os
from collections.abc import Collection
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.formats.files import reading

NAME = b"jaxsddp archive "
VERSION = 5  # the records' constructors still take version 1's dense matrices, and give later fields a default
_MANY_NAMES = 32  # a list of so many is stored like an array, and so once for all the stages that have it
_MANY_COLUMNS = 32  # in a list of tables so wide, each is stored without the columns that the one before it has


class NewerVersionError(InputError):
    """The file is sound, so an older copy of it is no substitute."""


def pack(record: Any, types: Collection[type] = ()) -> bytes:
    """Numbers, text, bytes, arrays, lists, dicts by name, and records of these types. Equal arrays are kept once."""
    encoder = _Encoder(types)
    records = json.dumps(encoder.encode(record), separators=(",", ":")).encode()
    body: list[Any] = [_stamp(VERSION), records, b"\n", *encoder.arrays]
    checksum = hashlib.sha256()
    for piece in body:
        checksum.update(piece)
    return b"".join([b"%s%d\n%s\n" % (NAME, VERSION, checksum.hexdigest().encode()), *body])


class _Encoder:
    """Turns records into JSON, and gathers views of their arrays, since a copy of a large run's cuts is gigabytes."""

    def __init__(self, types: Collection[type]) -> None:
        self.types, self.size = types, 0
        self.arrays: list[memoryview] = []
        self.offsets: dict[bytes, int] = {}

    def encode(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, bytes):
            return {"bytes": self.encode(np.frombuffer(value, np.uint8))}
        if isinstance(value, dict):
            return {"members": {name: self.encode(member) for name, member in value.items()}}
        if type(value) in self.types:
            names = getattr(value, "_fields", None) or [each.name for each in dataclasses.fields(value) if each.init]
            return {"type": type(value).__name__} | self.encode({name: getattr(value, name) for name in names})
        if type(value) in (tuple, list):
            if len(value) >= _MANY_NAMES and set(map(type, value)) == {str}:
                return {"names": self.encode(json.dumps(value, separators=(",", ":")).encode())}
            if len(value) > 1 and all(map(_is_wide_table, value)):
                return {"tables": self.encode([value[0], *map(_new_columns, value, value[1:])])}
            return [self.encode(item) for item in value]
        if hasattr(value, "__array__") and not (array := np.asarray(value)).dtype.hasobject:
            return {"array": array.dtype.str, "shape": array.shape, "offset": self._offset(array)}
        raise InputError(f"{value!r:.80} is Python code, so it cannot be saved")

    def _offset(self, array: np.ndarray) -> int:
        data = array.ravel().view(np.uint8).data
        key = hashlib.sha256(data).digest()
        if key not in self.offsets:
            self.offsets[key], self.size = self.size, self.size + len(data)
            self.arrays.append(data)
        return self.offsets[key]


def _is_wide_table(value: Any) -> bool:
    return (
        isinstance(value, np.ndarray) and value.dtype == float and value.ndim == 2 and value.shape[1] >= _MANY_COLUMNS
    )


def _new_columns(before: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of a table, the one of the table before that has the same bits, or -1; and the other columns.

    Most of a stage's trial states are past inflows, which the stage before has as well.
    """
    sources = np.full(table.shape[1], -1)
    if len(before) == len(table):
        old, new = before.view(np.int64), table.view(np.int64)
        by_sum = {total: column for column, total in enumerate(old.sum(axis=0).tolist())}
        sources[:] = [by_sum.get(total, -1) for total in new.sum(axis=0).tolist()]
        sources[(old.take(sources, axis=1) != new).any(axis=0)] = -1
    return sources, table.compress(sources < 0, axis=1) if sources.max() >= 0 else table


def _with_old_columns(before: np.ndarray, stored: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    sources, new = stored
    if sources.max() < 0:
        return new
    table = before.take(sources, axis=1)
    table[:, sources < 0] = new
    return table


def unpack(path: Path, types: Collection[type]) -> Any:
    """The record in a file, with lists as tuples. Only these types are ever built."""
    with reading(path), path.open("rb") as file:
        stamp = _stamp(_checked_version(path, file))
        try:
            if file.read(len(stamp)) != stamp:
                raise ValueError("they are of another version")
            records = json.loads(file.readline())
            return _Decoder(file, types).decode(records)
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise InputError(f"{path}: holds records that this jaxsddp does not know ({error!r:.100})") from None


def _stamp(version: int) -> bytes:
    """From version 3 on, the records' line begins with the version again, where the checksum covers it."""
    return b"%d " % version if version >= 3 else b""


def _checked_version(path: Path, file: BufferedReader) -> int:
    """Check the first two lines against the rest, and leave the file just after them."""
    title, checksum = file.readline(100).removesuffix(b"\n"), file.readline(100)
    version, body = title.removeprefix(NAME), file.tell()
    is_titled = title.startswith(NAME) and version.isdigit()
    if not (is_titled and checksum == hashlib.file_digest(file, "sha256").hexdigest().encode() + b"\n"):
        raise InputError(f"{path}: is damaged: its content does not match its checksum")
    if version not in [b"%d" % known for known in range(1, VERSION + 1)]:
        found = f"{version.decode():.9}"
        raise NewerVersionError(f"{path}: has format version {found}, and this jaxsddp reads up to {VERSION}")
    file.seek(body)
    return int(version)


class _Decoder:
    """Turns JSON into records, and reads each array straight from the file, which stands at the first."""

    def __init__(self, file: BufferedReader, types: Collection[type]) -> None:
        self.file, self.first, self.end = file, file.tell(), file.seek(0, os.SEEK_END)
        self.builders = {kind.__name__: kind for kind in types}
        self.names: dict[bytes, tuple[str, ...]] = {}

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        if "bytes" in value:
            return self.decode(value["bytes"]).tobytes()
        if "names" in value:
            if (text := self.decode(value["names"])) not in self.names:
                self.names[text] = tuple(json.loads(text))
            return self.names[text]
        if "tables" in value:
            return tuple(itertools.accumulate(self.decode(value["tables"]), _with_old_columns))
        if "array" in value:
            return self._array(np.dtype(value["array"]), value["shape"], self.first + value["offset"])
        members = {name: self.decode(member) for name, member in value["members"].items()}
        return self.builders[value["type"]](**members) if "type" in value else members

    def _array(self, dtype: np.dtype, shape: list[int], start: int) -> np.ndarray:
        if dtype.hasobject or not self.first <= start <= self.end - math.prod(shape) * dtype.itemsize:
            raise ValueError("an array is not within the file")
        array = np.empty(shape, dtype)
        self.file.seek(start)
        self.file.readinto(array.ravel().view(np.uint8).data)
        return array
