"""An inflow model as a TOML file that a person can read and edit."""

from __future__ import annotations

import json
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.output import write_atomically
from jaxsddp.formats.sheets.text import read_text
from jaxsddp.inflows.fitting import FAMILIES, family
from jaxsddp.inflows.model import MONTHS, WEEKS, InflowModel, as_model, season_names
from jaxsddp.names import hint

FORMAT, VERSION = "jaxsddp-inflows", 2
_FIRST_FAMILIES = ("multiplicative", "additive", "lognormal", "historical")  # all that version 1 has, by month

_PERIODIC = """\
`coefficients` has a row for each lag, last month first. In a vector model each lag is a matrix, whose row is the
site that is forecast and whose column is the site it looks back at."""
_MEANING = {
    "multiplicative": "inflow = exp(noise) * level * (1 + sum over lags of coefficient * (past inflow / its level - 1))"
    f"\nThe noise is normal, with mean zero and the month's covariance.\n{_PERIODIC}",
    "additive": "inflow = level + sum over lags of coefficient * (past inflow - its level) + noise"
    f"\nThe noise is normal, with mean zero and the month's covariance.\n{_PERIODIC}",
    "truncated": "inflow = max(0, level + sum over lags of coefficient * (past inflow - its level) + noise)"
    f"\nThe noise is normal, with mean zero and the month's covariance.\n{_PERIODIC}",
    "skewed": "inflow = level + sum over lags of coefficient * (past inflow - its level) + noise"
    "\nThe noise is log-normal with a floor at no inflow, mean zero, and the spreads and correlations of `covariance`."
    f"\n{_PERIODIC}",
    "lognormal": "inflow = floor + exp(log_mean + noise)"
    "\nThe noise is normal, with mean zero and the month's covariance.",
    "historical": "Each row of `inflows` is one year, and one opening.",
}


def write_model(model: InflowModel, path: str | Path, *, overwrite: bool = False) -> None:
    """Store an inflow model with every digit, so that reading it gives the same openings.

    Args:
        model: The model, such as `jaxsddp.inflows.fit` returns.
        path: The TOML file to write.
        overwrite: Whether to replace a file that is there.
    """
    content = model_text(as_model(model))
    write_atomically(as_path(path), content.encode(), overwrite)


def version_of(model: InflowModel) -> int:
    """The oldest format that holds the model."""
    return 1 if family(model) in _FIRST_FAMILIES and model.seasons == len(MONTHS) else VERSION


def model_text(model: InflowModel) -> str:
    kind = family(model)
    if kind not in FAMILIES:
        raise InputError(f"only the built-in inflow models can be stored, not {kind}")
    step = "weekly" if model.seasons == len(WEEKS) else "monthly"
    comment = f"A model of {step} inflows. Every row of numbers follows the order of `sites`.\n{_MEANING[kind]}"
    lines = [f"# {line}" for line in comment.splitlines()]
    head = {"format": FORMAT, "version": version_of(model), "model": kind, "sites": model.names}
    lines += [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in head.items()]
    for month, title in enumerate(season_names(model.seasons)):
        lines += ["", f"[{title}]"]
        for name, axis in _parameters(type(model)).items():
            lines.append(f"{name} = {_array(getattr(model, name).take(month, axis))}")
    return "\n".join([*lines, ""])


def read_model(path: str | Path) -> InflowModel:
    """Read a stored inflow model.

    Args:
        path: A TOML file that `write_model` or `jaxsddp fit --out` wrote.

    Returns:
        The model.
    """
    return parse_model(str(path), read_text(as_path(path)))


def parse_model(path: str, text: str) -> InflowModel:
    try:
        return _model(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not an inflow model in TOML, as `jaxsddp fit` writes it: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _model(document: dict[str, Any]) -> InflowModel:
    head = {name.lower(): value for name, value in document.items()}
    if head.get("format") != FORMAT:
        raise InputError(f'is not an inflow model: it lacks the line format = "{FORMAT}"')
    if head.get("version") not in (1, VERSION):
        raise InputError(f"has format version {head.get('version')!r}, and this jaxsddp reads versions 1 and {VERSION}")
    seasons = WEEKS if WEEKS[0].lower() in head else MONTHS
    head = _exactly(document, ["format", "version", "model", "sites", *seasons], "the file")
    kind, sites = str(head["model"]).strip().lower(), head["sites"]
    if kind not in FAMILIES:
        raise InputError(f"unknown model {head['model']!r}; {hint(kind, FAMILIES)}")
    if not isinstance(sites, list) or not all(isinstance(site, str) for site in sites):
        raise InputError('sites must be a list of names in quotes, such as ["North", "South"]')
    parameters = _parameters(FAMILIES[kind])
    months = {month: _exactly(head[month], list(parameters), f"[{month}]") for month in seasons}
    return FAMILIES[kind](tuple(sites), **{name: _stack(months, name, axis) for name, axis in parameters.items()})


def _parameters(kind: type[InflowModel]) -> dict[str, int]:
    """The arrays of a family, each with the axis on which it has the month."""
    return {field.name: int(field.name == "inflows") for field in fields(kind) if field.name != "names"}


def _array(values: ndarray, indent: str = "") -> str:
    if values.ndim == 1:
        return str(values.tolist())
    rows = "".join(f"{indent}  {_array(row, indent + '  ')},\n" for row in values)
    return f"[\n{rows}{indent}]"


def _exactly(table: object, names: list[str], where: str) -> dict[str, Any]:
    """A TOML table that has these keys, in any letter case, and no others."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a section with {', '.join(names)}")
    known, found = {name.lower(): name for name in names}, {}
    for name, value in table.items():
        if name.lower() not in known:
            raise InputError(f"{where} has the unknown key {name!r}; {hint(name, names)}")
        if known[name.lower()] in found:
            raise InputError(f"{where} has {name} twice")
        found[known[name.lower()]] = value
    if missing := [name for name in names if name not in found]:
        raise InputError(f"{where} lacks {', '.join(missing)}")
    return found


def _stack(months: dict[str, dict[str, Any]], name: str, axis: int) -> ndarray:
    arrays: list[ndarray] = []
    for month, table in months.items():
        try:
            arrays.append(np.array(table[name], dtype=float))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"[{month}] {name} must hold only numbers, in rows of one length") from None
        if not arrays[-1].ndim or not np.isfinite(arrays[-1]).all():
            raise InputError(f"[{month}] {name} must be a list of finite numbers")
        if arrays[-1].shape != arrays[0].shape:
            first = f"that of [{next(iter(months))}] has {arrays[0].shape}"
            raise InputError(f"[{month}] {name} has shape {arrays[-1].shape}, but {first}")
    return np.stack(arrays, axis)
