"""The `check` command."""

from typing import Annotated

from typer import Option

from jaxsddp.cli.options import Case, Device, DropCoupling, Json, Openings, RelaxIntegers, Risk, Seed, Stages


def check(
    case: Case,
    stages: Stages = None,
    openings: Openings = None,
    relax_integers: RelaxIntegers = False,
    drop_coupling: DropCoupling = False,
    iterations: Annotated[int, Option(metavar="K", help="Iterations of training before the sample.")] = 20,
    samples: Annotated[int, Option(metavar="M", help="Stage LPs to solve again.")] = 500,
    solver: Annotated[
        list[str] | None, Option(help="A solver to check; repeatable. Default: simplex, pdhg and highs.")
    ] = None,
    tolerance: Annotated[
        float | None, Option(help="The largest relative error to pass. Default: 1e-7; for PDHG, 100 times its own.")
    ] = None,
    seed: Seed = 0,
    risk: Risk = "",
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Check the solvers against HiGHS on the stage LPs of a short run."""
    import json

    from jaxsddp.backend.devices import use_devices
    from jaxsddp.bench import studies
    from jaxsddp.bench.stage_lps import SOLVERS
    from jaxsddp.cli import specs
    from jaxsddp.cli.terminal import print_table
    from jaxsddp.errors import JaxsddpError

    use_devices(device)
    tree = {"stages": stages, "openings": specs.openings(openings), "seed": seed}
    problem, hydro = specs.posed(
        case, None, None, None, relax_integers=relax_integers, drop_coupling=drop_coupling, **tree
    )
    problem, measure = specs.objective(risk, problem, hydro)
    accuracy = studies.check(
        problem,
        solvers=solver or SOLVERS,
        iterations=iterations,
        samples=samples,
        risk=measure,
        seed=seed,
        tolerance=tolerance,
    )
    if as_json:
        print(json.dumps(accuracy.as_json()))
    else:
        print(accuracy.headline())
        print_table(*accuracy.table())
    if failed := [verdict.solver for verdict in accuracy.verdicts if not verdict.passed]:
        raise JaxsddpError(f"the check failed for {' and '.join(failed)}")
