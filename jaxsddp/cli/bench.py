"""The `bench` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsddp.cli.options import Case, Device, Devices, Force, Json, RelaxIntegers, Seed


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
    seed: Seed = 0,
    device: Device = None,
    devices: Devices = 1,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write bench.json and the plot bench.png here.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Time each solver on a case's stage LPs, as the number of openings grows."""
    import json
    import sys
    from functools import partial

    import jax
    import numpy as np

    from jaxsddp.backend.devices import use_devices
    from jaxsddp.bench.stage_lps import SOLVERS
    from jaxsddp.bench.timing import TRAINING_OPENINGS, Scaling, hardware, time_scaling
    from jaxsddp.cli import specs
    from jaxsddp.cli.terminal import print_table
    from jaxsddp.formats.load import load, problem_file
    from jaxsddp.formats.output import check_free, write_atomically
    from jaxsddp.report.figures import render

    for name in ("bench.json", "bench.png") if out else ():
        check_free(Path(out or "", name), force)
    jax.config.update("jax_enable_compilation_cache", False)  # a cached program would seem to compile in no time
    use_devices(device, devices)
    loaded = partial(load, case, seed=seed, relax_integers=relax_integers)
    if problem_file(case):
        problems = [small := loaded(stages=stages, openings=specs.openings(openings))]
    else:
        loaded = partial(loaded, stages=12 if stages is None else stages)
        counts = np.ravel(specs.openings(openings or "10,100,1000")).tolist()
        small, *problems = (loaded(openings=count) for count in (TRAINING_OPENINGS, *counts))

    timings = []
    for timing in time_scaling(small, problems, solver or SOLVERS, iterations=iterations, seconds=seconds):
        print(f"timed {timing.solver} at {timing.openings:,} openings", file=sys.stderr, flush=True)
        timings.append(timing)
    scaling = Scaling(hardware(), tuple(timings))
    if as_json:
        print(json.dumps(scaling.as_json()))
    else:
        print(scaling.headline())
        print_table(*scaling.table())
        print(f"Writing bench.json and bench.png in {out}" if out else "Add --out DIR for the plot.")
    if out:
        write_atomically(out / "bench.json", json.dumps(scaling.as_json(), indent=2).encode(), force)
        write_atomically(out / "bench.png", render(scaling.figure(), "png"), force)
