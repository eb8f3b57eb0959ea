"""The `tune` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsddp.cli.options import Device, Force, Json, Seed
from jaxsddp.errors import InputError, JaxsddpError


def tune(
    out: Annotated[Path, Argument(metavar="PAGE", help="The page to write, such as tune.html.")],
    cases: Annotated[
        list[str] | None, Option("--case", help="A hydrothermal case; repeatable. Default: brazil and cascade.")
    ] = None,
    solver: Annotated[
        list[str] | None,
        Option(help="A solver to try; repeatable. Default: highs, simplex, and pdhg in float64 and in float32."),
    ] = None,
    openings: Annotated[
        str | None, Option(metavar="N,...", help="Default: 100,1000,10000 on a GPU, and 20,200 on a CPU.")
    ] = None,
    lanes: Annotated[
        str | None, Option(metavar="N,...", help="Default: 64,512,4096 on a GPU, and 1,8 on a CPU.")
    ] = None,
    stages: Annotated[int, Option(metavar="T", help="The stages of each case.")] = 6,
    iterations: Annotated[int, Option(metavar="K", help="Iterations of training, which make the cuts.")] = 50,
    samples: Annotated[int, Option(metavar="M", help="LPs to compare with HiGHS, in each trial.")] = 40,
    seconds: Annotated[float, Option(help="How long to time each trial; one batch at least.")] = 1.0,
    seed: Seed = 0,
    device: Device = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Check and time every solver setting on this machine, and write a page with the best."""
    import json
    import sys
    from collections.abc import Callable

    import jax

    from jaxsddp.backend.devices import use_devices
    from jaxsddp.bench import studies, tuning
    from jaxsddp.bench.machine import describe, hardware
    from jaxsddp.cli.terminal import print_table
    from jaxsddp.formats.load import load, problem_file
    from jaxsddp.model.problem import Problem

    def case(name: str) -> Callable[[int], Problem]:
        if problem_file(name):
            raise InputError(f"{name}: a problem file fixes its own openings; use check and bench on it")
        return lambda count: load(name, stages=stages, openings=count, seed=seed)

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the page's name must end in .html; a case goes after --case")
    if stages < 2:
        raise InputError(f"--stages must be at least 2, so that a stage has openings, not {stages}")
    jax.config.update("jax_enable_compilation_cache", False)  # a cached program would seem to compile in no time
    use_devices(device)
    print(describe(hardware()), file=sys.stderr, flush=True)
    found = studies.tune(
        {name: case(name) for name in cases or ("brazil", "cascade")},
        _counts("--openings", openings),
        solver or tuning.SOLVERS,
        lanes=_counts("--lanes", lanes),
        iterations=iterations,
        samples=samples,
        seconds=seconds,
        seed=seed,
        out=out,
        overwrite=force,
        progress=True,
    )
    if as_json:
        print(json.dumps(found.as_json()))
    else:
        print_table(*found.best_table())
        print(f"Wrote {out}")
    if failed := dict.fromkeys(trial.setting for trial in found.trials if trial.inaccurate):
        raise JaxsddpError(f"the accuracy check failed for {' and '.join(failed)}; see {out}")
    if not tuning.best(found.trials):
        raise JaxsddpError(f"no setting ran well enough to recommend; see {out}")


def _counts(flag: str, text: str | None) -> list[int]:
    try:
        return [] if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers, as in 64,512, not {text!r}") from None
