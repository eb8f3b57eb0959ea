"""The `report` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsddp.cli.options import Device, Force, On, PriceCap, PriceFloor, Scenarios, Seed, SolverName, Threads


def report(
    runs: Annotated[list[Path], Argument(help="Folders written by train --out. Several are compared.")],
    out: Annotated[Path | None, Option(help="The page to write. Default: report.html in the first run.")] = None,
    what_if: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Also run the first policy under these changes; repeatable.")
    ] = None,
    show: Annotated[
        list[str] | None, Option(metavar="NAME", help="Plot this variable of a model of your own; repeatable.")
    ] = None,
    along: Annotated[
        list[str] | None, Option(metavar="STATE", help="Plot the cost-to-go along this state; repeatable.")
    ] = None,
    scenarios: Scenarios = 1000,
    on: On = "tree",
    price_floor: PriceFloor = None,
    price_cap: PriceCap = None,
    seed: Seed = 0,
    solver: SolverName = "auto",
    threads: Threads = None,
    device: Device = None,
    force: Force = False,
) -> None:
    """Simulate saved runs, and write one HTML page of their results."""
    from dataclasses import replace

    from jaxsddp.backend.devices import use_devices
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.formats.output import check_free
    from jaxsddp.hydro.results.quantities import price_limits
    from jaxsddp.report.page import check_count, write_report
    from jaxsddp.report.study import Study

    use_threads(threads)
    use_devices(device)
    path = out or runs[0] / "report.html"
    subjects = [*((run, None) for run in runs), *((runs[0], changes) for changes in what_if or ())]
    check_count(len(subjects))
    check_free(path, force)
    price_limits(price_floor, price_cap)
    studies = []
    for run, changes in subjects:
        print(f"Simulating {run}" + (f" under {changes}" if changes else ""), flush=True)
        study = Study.open(run, scenarios, on=on, seed=seed, solver=solver, what_if=changes)
        if (price_floor, price_cap) != (None, None):
            study = replace(study, results=study.results.with_price(price_floor, price_cap))
        studies.append(study)
    write_report(studies, path, show=show or (), along=along or (), overwrite=force)
    print(f"Wrote {path}")
