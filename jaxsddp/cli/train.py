"""The `train` command."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsddp.cli.options import (
    Case,
    Cluster,
    Device,
    Devices,
    DropCoupling,
    EndCuts,
    EndStage,
    Fitted,
    Force,
    Json,
    Openings,
    RelaxIntegers,
    Risk,
    Seed,
    SolverName,
    Stages,
    Threads,
    WhatIf,
    evaluation_option,
    method_option,
    output_option,
    problem_option,
    risk_option,
    stopping_option,
)
from jaxsddp.errors import InfeasibleError, InputError


def train(
    case: Case,
    stages: Stages = None,
    openings: Openings = None,
    seed: Seed = 0,
    cyclic: Annotated[
        bool, problem_option("--cyclic", help="Repeat a hydrothermal case's last twelve stages for ever.")
    ] = False,
    relax_integers: RelaxIntegers = False,
    drop_coupling: DropCoupling = False,
    what_if: WhatIf = None,
    fitted: Fitted = None,
    end_cuts: EndCuts = None,
    end_stage: EndStage = None,
    time_limit: Annotated[
        float | None,
        stopping_option(metavar="S", help="Stop after S seconds. With no limit, stop at a gap of 5% or after 120 s."),
    ] = None,
    iterations: Annotated[int | None, stopping_option(metavar="K", help="Stop after K iterations.")] = None,
    stop: Annotated[
        list[str] | None,
        stopping_option(
            metavar="RULE",
            help="gap:tolerance=0.05, stall:tolerance=1e-4,window=50, stable:tolerance=0.02 or paths:most=2000; "
            "repeatable.",
        ),
    ] = None,
    out: Annotated[
        Path | None, output_option(metavar="DIR", help="Save the run here, with checkpoints as it goes.")
    ] = None,
    first_stage: Annotated[
        Path | None,
        output_option(
            metavar="FILE", help="Tabulate the first stage's prices, dispatch and water values by iteration."
        ),
    ] = None,
    force: Force = False,
    checkpoint_seconds: Annotated[float, output_option(metavar="S", help="The time between checkpoints.")] = 60.0,
    as_json: Json = False,
    risk: Risk = "",
    robust: Annotated[
        str | None,
        risk_option(metavar="SET", help="Plan for the worst demand in a set: ellipsoid:size=0.03,samples=1,keep=all."),
    ] = None,
    simulations: Annotated[
        int | None,
        evaluation_option(
            "--scenarios",
            "--simulations",
            metavar="M",
            help="How many scenarios to simulate afterwards, or 0. By default 1,000, and fewer if stages are large.",
        ),
    ] = None,
    on: Annotated[
        str,
        evaluation_option(
            metavar="SOURCE", help="Where scenarios come from: tree (the training's openings) or fresh (new draws)."
        ),
    ] = "tree",
    fresh: Annotated[bool, Option("--fresh", hidden=True)] = False,  # the older way to say --on fresh
    upper_bound: Annotated[
        str | None,
        evaluation_option(
            metavar="KIND", help="controlled (the default), statistical, residual, risk-adjusted, enumerated or inner."
        ),
    ] = None,
    warm_start: Annotated[
        Path | None, method_option(metavar="RUN", help="Start from a saved run's cuts and states, or a cut file.")
    ] = None,
    forward_paths: Annotated[
        str | None,
        method_option(
            metavar="M", help="Trial paths in each iteration, or growing. By default 1 with --iterations, else growing."
        ),
    ] = None,
    cuts: Annotated[
        str, method_option(metavar="KIND", help="single for one cut from all openings, or multi for one from each.")
    ] = "single",
    sampling: Annotated[
        str,
        method_option(
            metavar="SAMPLER",
            help="How trial paths are drawn: uniform, biased:run=DIR, dynamic:decay=harmonic or "
            "risk-adjusted:uniform_every=2.",
        ),
    ] = "uniform",
    selection: Annotated[
        str,
        method_option(
            metavar="RULE",
            help="Which cuts are kept: level-one, exact or none. With :every=100 it runs every 100 iterations.",
        ),
    ] = "level-one",
    integer_cuts: Annotated[
        str,
        method_option(
            metavar="KIND",
            help="auto, benders, strengthened or lagrangian. With :gap=1e-4,nodes=500 each MILP stops early.",
        ),
    ] = "auto",
    damping: Annotated[
        float | None,
        method_option(
            metavar="SHARE",
            help="The most that a trial state moves towards the centre of recent paths. "
            "By default 0.5 with 16 states or more, else 0.",
        ),
    ] = None,
    reuse_duals: Annotated[
        bool | None, method_option(help="Make further cuts from the duals of a wide pass. By default where it pays.")
    ] = None,
    relax_stages: Annotated[
        bool | None,
        method_option(help="Merge load blocks and drop slight costs while that pays. By default in large LPs."),
    ] = None,
    float32_pricing: Annotated[
        bool | None, method_option(help="Look for violated cuts in float32. By default in large pools of reused duals.")
    ] = None,
    mean_value_start: Annotated[
        bool | None, method_option(help="Begin with cuts from the mean-value problem. By default with many states.")
    ] = None,
    trust_region: Annotated[
        float | None,
        method_option(
            metavar="SHARE",
            help="How far a first-stage decision may move in one pass, or 0 for no limit. "
            "By default 0.05 for investments, after a mean-value start.",
        ),
    ] = None,
    solver: SolverName = "auto",
    threads: Threads = None,
    device: Device = None,
    devices: Devices = 1,
    cluster: Cluster = None,
) -> None:
    """Train a policy, and simulate it."""
    from jaxsddp.backend.devices import use_devices
    from jaxsddp.backend.threads import use_threads
    from jaxsddp.cli import specs
    from jaxsddp.cli.first_stage import FirstStageTable
    from jaxsddp.cli.outlook import outlook
    from jaxsddp.cli.summary import evaluate, show
    from jaxsddp.evaluation.bounds import check_kind, scenarios_to_afford
    from jaxsddp.formats.output import check_free
    from jaxsddp.formats.results.first_stages import IN_A_RUN
    from jaxsddp.numerals import count
    from jaxsddp.runs import checkpoints, rolling
    from jaxsddp.runs.run import Settings
    from jaxsddp.sddp.options import Method
    from jaxsddp.training import train as loop
    from jaxsddp.training.start import untrained

    if simulations is not None and simulations < 0:
        raise InputError(f"--scenarios must be zero or more, not {simulations}")
    if on not in ("tree", "fresh"):
        raise InputError(f"--on takes tree or fresh here, not {on!r}; `jaxsddp simulate` can also replay history")
    fresh = fresh or on == "fresh"
    use_threads(threads)
    use_devices(device, devices, cluster)
    method = Method(
        specs.forward_paths(forward_paths),
        cuts,
        specs.sampler(sampling),
        specs.selection(selection),
        specs.uncertainty_set(robust),
        specs.integer_cuts(integer_cuts),
        damping,
        reuse_duals,
        relax_stages,
        float32_pricing,
        mean_value_start,
        trust_region,
    )
    rules = tuple(map(specs.stopping_rule, stop or []))
    tree = {"stages": stages, "openings": specs.openings(openings), "seed": seed, "cyclic": cyclic}
    problem, hydro = specs.posed(
        case,
        fitted,
        end_cuts,
        end_stage,
        relax_integers=relax_integers,
        drop_coupling=drop_coupling,
        what_if=what_if,
        **tree,
    )
    problem, measure = specs.objective(risk, problem, hydro)
    if upper_bound:
        check_kind(untrained(problem, measure, method), upper_bound)
    if fresh and problem.resample is None:
        raise InputError("--on fresh needs a distribution to draw from, and this problem only lists its openings")
    table = first_stage and FirstStageTable([first_stage, *([out / IN_A_RUN] if out else [])], hydro)
    if first_stage:
        check_free(first_stage, force)
    start = warm_start and rolling.warm_start(warm_start, problem, measure, method.robust, source=hydro, seed=seed)
    if start:
        problem, kept = start.problem, sum(len(cuts.intercept) for by_node in start.cuts for cuts in by_node)
        print(f"Keeping {count(kept, 'cut')} of {warm_start}", file=sys.stderr)

    simulations = scenarios_to_afford(problem) if simulations is None else simulations
    settings = Settings(iterations, time_limit, rules, solver, checkpoint_seconds, simulations, fresh, upper_bound)
    options = {"risk": measure, "method": method, "seed": seed, "start": start, "observe": table, "progress": True}
    try:
        if out:
            training = checkpoints.train_run(problem, out, settings, source=hydro or case, overwrite=force, **options)
        else:
            with checkpoints.interruption() as signalled:
                limits = {"iterations": iterations, "seconds": time_limit, "stop": (*rules, signalled)}
                training = loop.train(problem, solver=solver, **limits, **options)  # type: ignore[arg-type]
    except InfeasibleError as error:
        raise with_lp_written(error, out) from None
    if table:
        table.finish(training, quiet=as_json)
    figures = evaluate(training, simulations, solver, fresh=fresh, kind=upper_bound, case=hydro)
    show(figures | outlook(figures, settings, out), as_json)


def with_lp_written(error: InfeasibleError, folder: Path | None) -> InfeasibleError:
    """Save the infeasible LP beside the run, or else in a new temporary folder."""
    import tempfile

    from jaxsddp.backend.processes import is_first_process

    if error.write_lp is None or not is_first_process():
        return error
    path = (folder or Path(tempfile.mkdtemp(prefix="jaxsddp-"))) / "infeasible.lp"
    error.write_lp(path)
    return InfeasibleError(f"{error}. That LP is in {path}" + (", beside the cuts so far" if folder else ""))
