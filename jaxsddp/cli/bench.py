"""The `bench` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsddp.cli.options import Case, Device, Devices, Force, Json, RelaxIntegers, Seed, Threads


def bench(
    case: Case,
    openings: Annotated[
        str | None, Option(help="The sizes to time. Default: 10,100,1000, or a problem file's own tree.")
    ] = None,
    stages: Annotated[int | None, Option(metavar="T", help="The stages of a hydrothermal case. Default: 12.")] = None,
    relax_integers: RelaxIntegers = False,
    iterations: Annotated[int, Option(metavar="K", help="Iterations of training, which make the cuts.")] = 100,
    solver: Annotated[
        list[str] | None, Option(help="A solver to time; repeatable. Default: simplex, pdhg and highs.")
    ] = None,
    seconds: Annotated[float, Option(help="How long to time each solver at each size; one batch at least.")] = 2.0,
    repeats: Annotated[int, Option(metavar="R", help="How often to make each timing, which shows its spread.")] = 3,
    gap: Annotated[float | None, Option(metavar="SHARE", help="Also time training to this gap, as in 0.05.")] = None,
    gap_seconds: Annotated[float, Option(metavar="S", help="The longest run on the way to that gap.")] = 60.0,
    seed: Seed = 0,
    threads: Threads = None,
    device: Device = None,
    devices: Devices = 1,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save bench.json and its figure here, as it goes.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Time each solver on a case's stage LPs, as the number of openings grows."""
    import json
    from functools import partial

    import jax
    import numpy as np

    from jaxsddp.backend.devices import use_devices
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.bench import studies
    from jaxsddp.cli import specs
    from jaxsddp.cli.terminal import print_table
    from jaxsddp.formats.load import load, problem_file

    jax.config.update("jax_enable_compilation_cache", False)  # a cached program would seem to compile in no time
    use_threads(threads)
    use_devices(device, devices)
    loaded = partial(load, case, seed=seed, relax_integers=relax_integers)
    scaling = studies.bench(
        loaded(stages=stages, openings=specs.openings(openings))
        if problem_file(case)
        else lambda count: loaded(stages=12 if stages is None else stages, openings=count),
        np.ravel(specs.openings(openings or "10,100,1000")).tolist(),
        solver or studies.SOLVERS,
        iterations=iterations,
        seconds=seconds,
        repeats=repeats,
        gap=gap,
        gap_seconds=gap_seconds,
        seed=seed,
        out=out,
        overwrite=force,
        progress=True,
    )
    if as_json:
        print(json.dumps(scaling.as_json()))
        return
    print(scaling.headline())
    print_table(*scaling.table())
    if scaling.to_gap:
        print_table(*scaling.gap_table())
    print(f"Wrote bench.json, bench.png and bench.pdf in {out}" if out else "Add --out DIR for the figure.")
