"""The `gap` command."""

from typing import Annotated

from typer import Option

from jaxsddp.cli.options import Device, Json, Run, Seed, SolverName, Threads


def gap(
    run: Run,
    kind: Annotated[
        str | None,
        Option(help="As for --upper-bound. By default controlled for a risk-neutral run, and otherwise residual."),
    ] = None,
    scenarios: Annotated[
        int | None, Option(metavar="M", help="How many scenarios to take. The default depends on the problem's size.")
    ] = None,
    seed: Seed = 0,
    solver: SolverName = "auto",
    threads: Threads = None,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Estimate how far a saved run is from the optimum, and say what that guarantees."""
    from jaxsddp.backend.devices import use_devices
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.cli.summary import show_gap
    from jaxsddp.evaluation.bounds import best_kind, scenarios_to_afford, upper_bound
    from jaxsddp.runs.run import open_run

    use_threads(threads)
    use_devices(device)
    saved = open_run(run)
    kind = kind or best_kind(saved.training)
    if scenarios is None:
        # These two solve every opening at each state.
        scenarios = scenarios_to_afford(saved.policy.problem) // (5 if kind in ("residual", "inner") else 1)
    found = upper_bound(saved.training, kind, scenarios, seed=seed, solver=solver)
    show_gap(saved.training, found, scenarios, saved.case.units.money if saved.case else "", as_json)
