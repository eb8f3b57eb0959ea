"""The `report` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsddp.cli.options import SolverName, Threads


def report(
    runs: Annotated[list[Path], Argument(help="Folders written by train --out. Several are compared.")],
    out: Annotated[Path | None, Option(help="The page to write. Default: report.html in the first run.")] = None,
    scenarios: Annotated[int, Option(help="How many scenarios to simulate for each run.")] = 1000,
    on: Annotated[str, Option(help="tree (the openings of the training), fresh (new draws) or history.")] = "tree",
    seed: Annotated[int, Option(help="The seed of the scenarios.")] = 0,
    solver: SolverName = "auto",
    threads: Threads = None,
    force: Annotated[bool, Option("--force", help="Replace the page if it exists.")] = False,
) -> None:
    """Simulate saved runs, and write one HTML page of their results."""
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.formats.output import check_free
    from jaxsddp.report.page import check_count, write_report
    from jaxsddp.report.study import Study

    use_threads(threads)
    path = out or runs[0] / "report.html"
    check_count(len(runs))
    check_free(path, force)
    studies = []
    for run in runs:
        print(f"Simulating {run}", flush=True)
        studies.append(Study.open(run, scenarios, on=on, seed=seed, solver=solver))
    write_report(studies, path, overwrite=force)
    print(f"Wrote {path}")
