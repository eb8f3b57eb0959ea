"""A NEWAVE or DECOMP deck, through the converter that Brazil's operator, market chamber and planning agency keep."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import importlib.util
import io
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.novomodelo.conversion import MANIFEST, read_novomodelo
from jaxsddp.formats.novomodelo.records import Folder
from jaxsddp.formats.output import write_atomically
from jaxsddp.hydro import Case
from jaxsddp.runtime import cache_folder

_BRIDGE = (
    "from importlib.metadata import entry_points; entry_points(group='console_scripts')['novomodelo-bridge'].load()()"
)
SHOWN_LINES = 12
KEPT_DECKS = 20


def is_newave_deck(path: Path) -> bool:
    return any(file.name.lower() in ("caso.dat", "dger.dat") for file in path.iterdir())


def _program(deck: Path) -> str:
    """The decks of both have a caso.dat."""
    return "decomp" if any(file.stem.lower() == "dadger" for file in deck.iterdir()) else "newave"


def read_newave(path: Path, faults: Faults, fitted: Path | None = None) -> Case:
    with converted(path) as folder:
        for finding in Folder(folder).plain(MANIFEST).get("diagnostics", ()):
            said = f"{path}: novomodelo-bridge says: {finding['title']}"
            if finding["severity"] == "info":
                faults.notes.append(said)
            else:
                faults.skipped.append(f"{said}. {finding['summary']}")
        case = read_novomodelo(folder, faults, fitted)
        faults.skipped[:] = [said.replace(str(folder), f"{path}, as converted") for said in faults.skipped]
    return replace(case, name=path.resolve().name)


@contextlib.contextmanager
def converted(deck: Path) -> Iterator[Path]:
    """The deck as a Novomodelo case, in a scratch folder. The user's cache keeps the last conversions."""
    if importlib.util.find_spec("novomodelo_bridge") is None:
        advice = "install it with `pip install 'jaxsddp[newave]'`, on Python 3.12 or later"
        raise InputError(
            f"{deck}: is a {_program(deck).upper()} deck, which is read through novomodelo-bridge; {advice}"
        )
    cache = cache_folder()
    kept = cache and cache / "decks" / f"{_fingerprint(deck)}.zip"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "kept"
        if not (kept and _unpack(kept, folder)):
            folder = Path(scratch) / "converted"
            _convert(deck, folder)
            if kept:
                _keep(deck, folder, kept)
        try:
            yield folder
        except InputError as error:
            raise InputError(str(error).replace(str(folder), f"{deck}, as converted")) from None


def _convert(deck: Path, folder: Path) -> None:
    """In a process of its own, since the bridge sets up logging and exits as a command does."""
    command = [sys.executable, "-P", "-c", _BRIDGE, "convert", _program(deck), str(deck.resolve()), str(folder)]
    done = subprocess.run([*command, "--no-color"], capture_output=True, encoding="utf-8", errors="replace")
    if done.returncode:
        said = "\n".join((done.stdout + done.stderr).strip().splitlines()[-SHOWN_LINES:])
        raise InputError(f"{deck}: novomodelo-bridge could not convert this deck:\n{said}")


def _fingerprint(deck: Path) -> str:
    """Of the bridge's version, and of the name and the content of every file in the deck's own folder."""
    fingerprint = hashlib.sha256(importlib.metadata.version("novomodelo-bridge").encode())
    for path in sorted(filter(Path.is_file, deck.iterdir())):
        with path.open("rb") as file:
            fingerprint.update(ascii(path.name).encode() + hashlib.file_digest(file, "sha256").digest())
    return fingerprint.hexdigest()


def _unpack(archive: Path, folder: Path) -> bool:
    """Whether the archive is there and whole."""
    try:
        with zipfile.ZipFile(archive) as files:
            files.extractall(folder)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False
    return True


def _keep(deck: Path, folder: Path, archive: Path) -> None:
    """Unless the bridge read a file that the fingerprint does not cover, or the cache has no room."""
    if any(Path(file["path"]).parent != deck.resolve() for file in Folder(folder).plain(MANIFEST)["input_files"]):
        return
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as files:
        for path in filter(Path.is_file, folder.rglob("*")):
            files.write(path, path.relative_to(folder))
    with contextlib.suppress(OSError, InputError):
        write_atomically(archive, packed.getvalue(), overwrite=True)
        for old in sorted(archive.parent.glob("*.zip"), key=lambda path: -path.stat().st_mtime)[KEPT_DECKS:]:
            old.unlink()
