"""Options written as `name:key=value,key=value`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from jaxsddp.errors import InputError

T = TypeVar("T")


def build(text: str, kinds: Mapping[str, Callable[..., T]], what: str) -> T:
    """Call the kind that `text` names with its settings: numbers, words, or lists of them joined by slashes."""
    name, _, rest = (part.strip() for part in text.partition(":"))
    if name.lower() not in kinds:
        raise InputError(f"unknown {what} {name!r}: choose from {', '.join(kinds)}")
    kind = kinds[name.lower()]
    known = inspect.signature(kind).parameters
    settings: dict[str, Any] = {}
    for item in filter(str.strip, rest.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        key = key.lower().replace("-", "_")
        if not equals or key not in known or key in settings:
            takes = ", ".join(f"{each}=" for each in known) or "no settings"
            raise InputError(f"{what} {text!r}: cannot use {item.strip()!r}; {name} takes {takes}")
        settings[key] = _value(value, known[key], f"{what} {text!r}")
    for key, parameter in known.items():
        if parameter.default is parameter.empty and key not in settings:
            raise InputError(f"{what} {text!r} needs {key}=")
    return kind(**settings)


def _value(text: str, parameter: inspect.Parameter, place: str) -> Any:
    if "str" in str(parameter.annotation):
        return text
    whole = parameter.annotation in ("int", int)
    try:
        numbers = tuple((int if whole else float)(part) for part in text.split("/"))
    except ValueError:
        numbers = ()
    if not numbers or (len(numbers) > 1 and parameter.annotation in ("int", int, "float", float)):
        raise InputError(f"{place}: {parameter.name} must be a {'whole ' * whole}number, not {text!r}")
    return numbers if len(numbers) > 1 else numbers[0]


def format_spec(name: str, settings: Mapping[str, Any]) -> str:
    """The text that `build` reads back."""
    items = [
        f"{key}={'/'.join(map(str, value)) if isinstance(value, tuple) else value}" for key, value in settings.items()
    ]
    return f"{name}:{','.join(items)}" if items else name
