"""The `simulate` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsddp.cli.options import (
    Cluster,
    Device,
    Force,
    Json,
    On,
    PriceCap,
    PriceFloor,
    Run,
    Scenarios,
    Seed,
    SolverName,
    Threads,
    WhatIf,
)
from jaxsddp.errors import InfeasibleError, InputError


def simulate(
    run: Run,
    scenarios: Scenarios = 1000,
    on: On = "tree",
    inflows: Annotated[
        Path | None,
        Option(metavar="FILE", help="Your own scenarios: a table of scenario, stage and each site's inflow."),
    ] = None,
    demand: Annotated[float, Option(help="Multiply every demand: 1.05 is 5% more.")] = 1.0,
    storage: Annotated[
        list[str] | None, Option(help="Start every reservoir this full, as in 40%, or one at NAME=AMOUNT; repeatable.")
    ] = None,
    what_if: WhatIf = None,
    price_floor: PriceFloor = None,
    price_cap: PriceCap = None,
    seed: Seed = 0,
    solver: SolverName = "auto",
    threads: Threads = None,
    device: Device = None,
    cluster: Cluster = None,
    out: Annotated[Path | None, Option(help="A workbook such as results.xlsx, or a folder for every scenario.")] = None,
    format: Annotated[
        str | None, Option(help="csv, parquet or xlsx. By default xlsx if --out ends so, else csv.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a saved policy, and give storage, generation, deficit, prices and water values."""
    import json
    from dataclasses import replace

    from jaxsddp.backend.devices import use_devices
    from jaxsddp.backend.processes import is_first_process
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.evaluation.bounds import guards_against_risk
    from jaxsddp.formats.cases.given_inflows import read_given_inflows
    from jaxsddp.formats.results.result_files import destination, write_results
    from jaxsddp.hydro.results.case_simulation import simulate_case
    from jaxsddp.hydro.results.digest import digest, digest_lines
    from jaxsddp.hydro.results.quantities import price_limits
    from jaxsddp.runs.run import open_run

    use_threads(threads)
    use_devices(device, cluster=cluster)
    if out and is_first_process():
        out, format = destination(out, format, force)
    price_limits(price_floor, price_cap)
    start, saved = _storage(storage or []), open_run(run)
    if inflows and (on != "tree" or saved.case is None):
        raise InputError("--inflows takes the place of --on, and needs a run on a hydrothermal case")
    given = read_given_inflows(inflows, saved.case) if inflows and saved.case else {}
    results = simulate_case(
        saved.case,
        saved.policy,
        scenarios,
        inflows=list(given.values()) or on,
        demand=demand,
        storage=start,
        what_if=saved.variant(what_if) if what_if else None,
        seed=seed,
        solver=solver,
    )
    if not is_first_process():
        return
    results = replace(results, scenarios=tuple(given) or results.scenarios)
    if (price_floor, price_cap) != (None, None):
        results = results.with_price(price_floor, price_cap)
    if out:
        write_results(results, out, format, overwrite=force)
    figures = digest(
        results, risk_averse=guards_against_risk(saved.training), independent=on != "history" and not given
    )
    closing = (
        f"Wrote the tables to {out}"
        if out
        else "Add --out results.xlsx for a workbook, or --out FOLDER for every scenario."
    )
    print(json.dumps(figures) if as_json else "\n".join([*digest_lines(figures), "", closing]))
    if figures["infeasible"]:
        raise InfeasibleError(results.warnings[0])


def _storage(settings: list[str]) -> float | dict[str, float] | None:
    from jaxsddp.formats.sheets.values import parse_number

    try:
        amounts = {
            name.strip(): parse_number(amount.strip(), "") for name, _, amount in (s.rpartition("=") for s in settings)
        }
    except ValueError as error:
        raise InputError(f"--storage: {error}") from None
    if ("" in amounts and len(settings) > 1) or any("=" in each and each.endswith("%") for each in settings):
        raise InputError("--storage takes one share for all reservoirs, as in 40%, or amounts, as in NAME=1200")
    return amounts.get("", amounts or None)
