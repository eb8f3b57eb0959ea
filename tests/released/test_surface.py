"""The names, arguments, flags and JSON keys of each release, as listed from that release itself.

A line of `names.txt` has a name and its arguments. Those after `*` are given by keyword, and `=` marks a default.
"""

import inspect
import json
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest
import typer
from typer.testing import CliRunner

from jaxsddp.cli import app

HERE = Path(__file__).parent
RELEASES = {"0.1.0": "case", "b1a204a": "cases/equipment"}  # each with the case that its commands were given


def listing(release, name):
    """The other words of each line, by its first."""
    lines = map(str.split, (HERE / release / name).read_text().splitlines())
    return {first: rest for first, *rest in lines}


def keys(value, prefix=""):
    if isinstance(value, list):
        return {key for each in value for key in keys(each, prefix)}
    members = value.items() if isinstance(value, dict) else ()
    return {key for name, each in members for key in (prefix + name, *keys(each, f"{prefix}{name}."))}


def check_arguments(value, arguments):
    signature = inspect.signature(value)
    names = [each.removesuffix("=") for each in arguments]
    positional = names[: names.index("*")] if "*" in names else names
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(**{name: None for name in names if name != "*"})
    signature.bind(**{each: None for each in arguments if each != "*" and not each.endswith("=")})


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_imports_and_takes_its_arguments_in_their_order(release):
    broken = {}
    for path, arguments in listing(release, "names.txt").items():
        try:
            value = pkgutil.resolve_name(path)
            if arguments:
                check_arguments(value, arguments)
        except (AssertionError, AttributeError, ImportError, TypeError) as error:
            broken[path] = error
    assert broken == {}


@pytest.mark.slow
def test_an_old_path_works_as_attributes_in_a_new_process():
    paths = list(listing("0.1.0", "names.txt"))
    unimported = [path for path in paths if path.startswith(("jaxsddp.formats.", "jaxsddp.cli."))]
    lines = ["import jaxsddp", *unimported, *(f"import {path.rpartition('.')[0]}; {path}" for path in paths)]
    lines += ["from jaxsddp.sddp.sampling import Uniform", "from jaxsddp.sddp.selection import LevelOne"]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_has_its_flags(release):
    commands = typer.main.get_command(app).commands
    for name, released in listing(release, "flags.txt").items():
        flags = {flag for parameter in commands[name].params for flag in (*parameter.opts, *parameter.secondary_opts)}
        assert set(released) - flags == set(), name


@pytest.fixture
def compile_cache_restored():
    """`tune` turns the cache off, for what it takes to be the rest of its own process."""
    enabled = jax.config.jax_enable_compilation_cache
    yield
    jax.config.update("jax_enable_compilation_cache", enabled)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.usefixtures("compile_cache_restored")
def test_every_command_prints_its_json_keys(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(HERE / release / RELEASES[release], "case")
    shutil.copy("case/history.csv", tmp_path)
    for command, released in json.loads((HERE / release / "json_keys.json").read_text()).items():
        result = CliRunner().invoke(app, [*command.split(), "--json"], catch_exceptions=False)
        assert set(released.split(", ")) - keys(json.loads(result.stdout)) == set(), command
