"""Public names that are imported on first use.

A package lists them once, as the imports of its stub `__init__.pyi`. Editors and type checkers read that file as it
is, and `exports` reads it when the package is imported.
"""

import ast
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def exports(package: str, file: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__all__`, `__getattr__` and `__dir__`, given its `__name__` and `__file__`."""
    stub = ast.parse(Path(file).with_suffix(".pyi").read_text(encoding="utf-8"))
    homes = {
        alias.name: statement.module
        for statement in stub.body
        if isinstance(statement, ast.ImportFrom) and statement.module and statement.module != package
        for alias in statement.names
    }

    def find(name: str) -> Any:
        if name in homes:
            return getattr(import_module(homes[name]), name)
        # A module is found too, so that `jaxsddp.formats.read_mspformat` needs only `import jaxsddp`.
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return sorted(homes), find, lambda: sorted(homes)
