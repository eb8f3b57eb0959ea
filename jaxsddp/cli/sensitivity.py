"""The `sensitivity` command."""

from typing import Annotated

from typer import Option

from jaxsddp.cli.options import Device, Json, Run, SolverName, Threads
from jaxsddp.cli.terminal import print_table

Names = list[str] | None


def sensitivity(
    run: Run,
    row: Annotated[Names, Option(help="A right-hand side, such as demand[SE] or all of demand; repeatable.")] = None,
    lower: Annotated[Names, Option(help="A variable whose lower bound to raise; repeatable.")] = None,
    upper: Annotated[
        Names, Option(help="A variable whose upper bound to raise, such as thermal[Gas]; repeatable.")
    ] = None,
    scenarios: Annotated[int | None, Option(help="Average simulated duals, in place of replaying the run.")] = None,
    solver: SolverName = "auto",
    threads: Threads = None,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Give the worth of one more unit of initial state, of a right-hand side or of a bound."""
    import json

    from jaxsddp.analysis.sensitivities import sensitivities
    from jaxsddp.backend.devices import use_devices
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.numerals import number
    from jaxsddp.runs.run import open_run

    use_threads(threads)
    use_devices(device)
    training = open_run(run).training
    found = sensitivities(
        training, rows=row or (), lower=lower or (), upper=upper or (), scenarios=scenarios, solver=solver
    )
    if as_json:
        print(json.dumps({name: each._asdict() for name, each in found.items()}))
    else:
        rows = [
            (name, number(value, digits=6, zero=1e-9), "" if error is None else number(error, digits=2, zero=1e-9))
            for name, (value, error) in found.items()
        ]
        print_table(("One more unit of", "Changes the optimum by", "Standard error"), rows)
