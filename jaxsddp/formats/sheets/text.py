"""From the bytes of a text file to rows of cells, whatever program saved it."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.files import read_at_most
from jaxsddp.formats.sheets.cells import MAX_BYTES, Line, Sheet, is_number, line_of, tidy

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for encoding, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half.count(0) > 0.7 * len(half):
            return encoding
    return None


def _decode(path: Path, data: bytes) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{path}: is not text, or is damaged {encoding.upper()}; save it as UTF-8") from None
    text = data.decode("utf-8-sig", errors="surrogateescape")
    # Western text has an accent here and there. Whole words of them mean another code page, which cannot be told.
    for word in re.finditer("[^\x00-\x7f]{4,}|[\udc81\udc8d\udc8f\udc90\udc9d]", text):
        if _NOT_UTF8.search(word[0]):
            line = text.count("\n", 0, word.start()) + 1
            raise InputError(f"{path}, row {line}: the encoding is not UTF-8, UTF-16 or cp1252; save the file as UTF-8")
    return _NOT_UTF8.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252"), text)


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or cp1252, with plain spaces and line ends and composed accents."""
    text = unicodedata.normalize("NFC", _decode(path, read_at_most(path, MAX_BYTES)))
    text = re.sub("[\xa0\u2009\u202f]", " ", re.sub("\r\n?", "\n", text))
    return re.sub(r"(?m)^```\w*$", "", text)


def _separator(text: str) -> str:
    """The separator that cuts the most rows to one width. A comma loses a tie, since it may be a decimal mark."""
    sample = re.sub(r'(?m)^"?#[ #].*', "", text[:100_000])

    def agreement(separator: str) -> int:
        rows = islice(csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True), 200)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max("\t;,|", key=agreement)
    rows = [line.split() for line in sample.splitlines()[:200] if line.strip()]
    of_figures = sum(len(row) > 2 and all(map(is_number, row[1:])) for row in rows)
    # Figures in columns of spaces. Commas in them are decimal, unless one has no digit on each side.
    has_separators = re.search(r"(?m)[\t;|]|\d,(\D|$)|\D,\S|,\d+[,.]\d", sample)
    if of_figures > max(len(rows) / 2, 2) and not has_separators:
        return " "
    return best if agreement(best) else ","


def text_sheet(path: Path, text: str | None = None) -> Sheet:
    """`text` stands in for the file's own, where a format has comments to take out first."""
    text = (read_text(path) if text is None else text).replace("\x00", "")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    text = text[declared.end() - 1 :] if declared else text
    comments = re.match(r'(?:"?#[ #][^\n]*\n|\n)*', text)
    assert comments
    text = "\n" * comments[0].count("\n") + text[comments.end() :]

    def lines(_: list[str]) -> Iterator[Line]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for fields in reader:
                yield line_of(reader.line_num, [tidy(field) for field in fields])
        except csv.Error as error:
            raise InputError(f"{path}: is not a table ({error}); look for a quote that is never closed") from None

    separator = declared[1] if declared else _separator(text)
    return Sheet(path.stem, str(path), lines, separator)
