"""The `resume` command."""

import warnings
from typing import Annotated

from typer import Option

from jaxsddp.cli.options import Cluster, Device, Devices, Json, Run, Threads
from jaxsddp.cli.train import with_lp_written
from jaxsddp.errors import InfeasibleError


def resume(
    folder: Run,
    iterations: Annotated[int | None, Option(metavar="K", help="A new goal: K iterations in all.")] = None,
    time_limit: Annotated[float | None, Option(metavar="S", help="A new goal: S seconds of training in all.")] = None,
    simulations: Annotated[
        int | None,
        Option("--scenarios", "--simulations", metavar="M", help="How many scenarios to simulate afterwards."),
    ] = None,
    checkpoint_seconds: Annotated[float | None, Option(metavar="S", help="The time between checkpoints.")] = None,
    threads: Threads = None,
    device: Device = None,
    devices: Devices = 1,
    cluster: Cluster = None,
    as_json: Json = False,
) -> None:
    """Go on with a saved run, to its own goal or a new one. What is not given stays as the run has it."""
    from jaxsddp.backend.devices import use_devices
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.cli.first_stage import FirstStageTable
    from jaxsddp.cli.outlook import outlook
    from jaxsddp.cli.summary import evaluate, show
    from jaxsddp.formats.results.first_stages import IN_A_RUN, read_first_stages
    from jaxsddp.runs.checkpoints import go_on
    from jaxsddp.runs.run import open_run

    use_threads(threads)
    use_devices(device, devices, cluster)
    run = open_run(folder)
    settings = run.settings.changed(
        iterations, time_limit, simulations=simulations, checkpoint_seconds=checkpoint_seconds
    )
    done = run.training
    if iterations is not None and iterations <= done.iterations:
        warnings.warn(f"the run has {done.iterations} iterations already, and --iterations counts them", stacklevel=1)
    if time_limit is not None and time_limit <= done.train_seconds:
        warnings.warn(f"the run has {done.train_seconds:.1f} s already, and --time-limit counts them", stacklevel=1)
    earlier = read_first_stages(folder, done)
    table = earlier and FirstStageTable([folder / IN_A_RUN], run.case, earlier)
    try:
        training = go_on(run, folder, settings, observe=table, progress=True)
    except InfeasibleError as error:
        raise with_lp_written(error, folder) from None
    if table:
        table.finish(training, quiet=as_json)
    figures = evaluate(
        training, settings.simulations, settings.solver, fresh=settings.fresh, kind=settings.upper_bound, case=run.case
    )
    show(figures | outlook(figures, settings, folder), as_json)
