"""The optional libraries, which are imported only when a front end is used."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from jaxsddp.errors import InputError


def require(library: str, module: str = "") -> Any:
    """The library, or one of its modules. If it is absent, the error names the extra that installs it."""
    if find_spec(library) is None:
        raise InputError(f"{library} is not installed; add it with `pip install 'jaxsddp[{library}]'`")
    return import_module(f"{library}.{module}" if module else library)
