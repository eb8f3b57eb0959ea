"""The `init` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsddp.cli.options import Fitted
from jaxsddp.errors import InputError


def init(
    folder: Annotated[
        Path, Argument(help="A new or empty folder, or a new workbook such as case.xlsx.", metavar="DIR")
    ],
    source: Annotated[str | None, Option("--from", help="Convert this case.", metavar="CASE")] = None,
    physical: Annotated[bool, Option("--physical", help="Write the example in MW and m3/s, with load blocks.")] = False,
    fitted: Fitted = None,
) -> None:
    """Write a small case to edit, as a folder or a workbook, or convert another case into one."""
    import shlex

    from jaxsddp.formats.cases.lookup import load_case, write_case
    from jaxsddp.hydro.builtin.catalogue import physical_starter, starter

    if fitted and source is None:
        raise InputError("--fitted belongs to a Novomodelo case; name it with --from")
    if physical and source is not None:
        raise InputError("--physical chooses the example to write, and --from keeps a case's own units; give only one")
    case = (physical_starter() if physical else starter()) if source is None else load_case(source, fitted=fitted)
    write_case(case, folder, store_model=source is not None)
    files = ", ".join(sorted(path.name for path in folder.iterdir())) if folder.is_dir() else "the case"
    print(f"Wrote {files} in {folder}")
    print(f"Edit the tables, then run: jaxsddp validate {shlex.quote(str(folder))}")
