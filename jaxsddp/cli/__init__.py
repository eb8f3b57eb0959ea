"""The `jaxsddp` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import gc
import io
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from jaxsddp import __version__, runtime
from jaxsddp.cli.command import Command
from jaxsddp.errors import JaxsddpError

COMMANDS = [
    "train",
    "resume",
    "gap",
    "exact",
    "simulate",
    "report",
    "sensitivity",
    "init",
    "validate",
    "fit",
    "check",
    "bench",
    "tune",
    "export",
]


app = typer.Typer(
    help="Stochastic Dual Dynamic Programming on batched LP kernels in JAX.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in COMMANDS:
    _command = getattr(import_module(f"jaxsddp.cli.{_name}"), _name)
    # Left to itself, the list of commands cuts a summary off at the edge of the screen. One that is given wraps.
    app.command(cls=Command, short_help=(_command.__doc__ or "").split(". ")[0].rstrip(".") + ".")(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsddp {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Declare the options that belong to no command."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    gc.set_threshold(200_000)  # importing and tracing make many objects and little garbage
    runtime.prepare_jax()
    try:
        app(prog_name="jaxsddp")
    except JaxsddpError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: {error.filename or 'the system'}: {error.strerror or error}")
    except MemoryError:
        sys.exit("error: out of memory; use fewer stages, openings, forward paths or scenarios")
