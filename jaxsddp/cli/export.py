"""The `export` command."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxsddp.cli.options import Device, DropCoupling, Force, Openings, RelaxIntegers, Risk, Seed, Stages
from jaxsddp.errors import InputError

if TYPE_CHECKING:
    from jaxsddp.model.problem import Problem

lp_option = partial(Option, rich_help_panel="LP and MPS files")


def export(
    source: Annotated[str, Argument(metavar="RUN|CASE", help="A saved run; for --problem or --lp, any case will do.")],
    problem: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the problem in StochOptFormat, or as NAME.problem.json in MSPFormat."),
    ] = None,
    cuts: Annotated[Path | None, Option(metavar="FILE", help="Write the run's cuts for SDDP.jl.")] = None,
    results: Annotated[
        Path | None, Option(metavar="FILE", help="Write the run's results on its file's validation scenarios.")
    ] = None,
    water_values: Annotated[
        Path | None, Option(metavar="FILE", help="Write water values against stored energy, as .csv or .xlsx.")
    ] = None,
    policy: Annotated[
        Path | None, Option(metavar="DIR", help="Write the run's cuts as a policy of Novomodelo. It needs --for.")
    ] = None,
    target: Annotated[
        Path | None, Option("--for", metavar="CASE", help="The Novomodelo case or NEWAVE deck that the run came from.")
    ] = None,
    split: Annotated[
        bool | None,
        Option(
            "--split/--no-split",
            help="Make nodes of the openings that differ in a row's coefficient, as SDDP.jl needs. "
            "By default, unless the file would pass about 100 MB.",
            show_default=False,
        ),
    ] = None,
    lp: Annotated[
        Path | None, lp_option(metavar="FILE", help="Write the whole tree as one LP or MILP, in NAME.lp or NAME.mps.")
    ] = None,
    stage: Annotated[
        int | None, lp_option(metavar="T", help="Write only this stage, counted from 1. From a run it has its cuts.")
    ] = None,
    opening: Annotated[
        int | None, lp_option(metavar="J", help="The opening of that stage. By default the first.")
    ] = None,
    state: Annotated[
        list[str] | None,
        lp_option(
            metavar="NAME=VALUE", help="A state that enters that stage; repeatable. By default its initial value."
        ),
    ] = None,
    risk: Risk = "",
    stages: Stages = None,
    openings: Openings = None,
    seed: Seed = 0,
    relax_integers: RelaxIntegers = False,
    drop_coupling: DropCoupling = False,
    device: Device = None,
    force: Force = False,
) -> None:
    """Write a problem, cuts, water values or results for other programs. A name that ends in .gz is gzipped."""
    from jaxsddp.backend.devices import use_devices
    from jaxsddp.cli import specs
    from jaxsddp.formats.exchange.cut_writer import write_cuts
    from jaxsddp.formats.exchange.lp_files import write_lp
    from jaxsddp.formats.exchange.mspformat_writer import lattice_of, write_mspformat
    from jaxsddp.formats.exchange.stochoptformat_results import write_results
    from jaxsddp.formats.exchange.stochoptformat_writer import write_stochoptformat
    from jaxsddp.formats.novomodelo.handoff import write_novomodelo_policy
    from jaxsddp.formats.output import check_free
    from jaxsddp.formats.results.result_files import write_water_values
    from jaxsddp.runs.run import is_run, open_run

    use_devices(device)
    paths = [path for path in (problem, lp, cuts, results, water_values, policy) if path]
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise InputError(
            "give --problem, --lp, --cuts, --results, --water-values or --policy, each with a path of its own"
        )
    if not lp and (stage is not None or risk):
        raise InputError("--stage and --risk say what --lp writes; for the number of stages, give --stages")
    if (opening is not None or state) if stage is None else risk:
        raise InputError("--opening and --state go with --stage, and --risk with the whole tree")
    if bool(policy) != bool(target):
        raise InputError("--policy and --for go together: the folder to write, and the case whose ids it takes")
    if problem and (lattice := lattice_of(problem)):
        if cuts:
            raise InputError("--cuts names its nodes as StochOptFormat does, so write the problem in that format")
        paths.insert(1, lattice)
    for path in (path for path in paths if path != policy):
        check_free(path, force)

    if cuts or results or water_values or policy or is_run(source):
        run = open_run(source)
        if stages is not None or openings is not None or seed:
            raise InputError(f"{source}: a run has its own tree, so --stages, --openings and --seed do not apply")
        if risk:
            raise InputError(f"{source}: a run has its own risk measure, so --risk does not apply")
        if results:
            if run.problem_file is None:
                raise InputError(
                    f"{source}: has no validation scenarios, as it was not trained on a StochOptFormat file"
                )
            write_results(run.policy, run.problem_file, results, overwrite=force, solver=run.settings.solver)
        if water_values or policy:
            if run.case is None:
                raise InputError(
                    f"{source}: was not trained on a hydrothermal case, so it has no water to value; "
                    "`jaxsddp simulate --out` gives what each of its states is worth"
                )
            if policy and target:
                write_novomodelo_policy(run.training, run.case, target, policy, overwrite=force)
            if water_values:
                write_water_values(run.case, run.policy, water_values)
        tree = run.policy.problem
        if lp:
            write_lp(run.policy, lp, overwrite=force, **_part(tree, stage, opening, state))
    else:
        size = {"stages": stages, "openings": specs.openings(openings), "seed": seed}
        tree, hydro = specs.posed(
            source, None, None, None, relax_integers=relax_integers, drop_coupling=drop_coupling, **size
        )
        if lp and stage is None:
            averse, measure = specs.objective(risk, tree, hydro)
            write_lp(averse, lp, risk=measure, overwrite=force)
        elif lp:
            write_lp(tree, lp, overwrite=force, **_part(tree, stage, opening, state))
    if problem and lattice_of(problem):
        write_mspformat(tree, problem, overwrite=force)
    elif problem:
        write_stochoptformat(tree, problem, overwrite=force, split=split)
    if cuts:
        write_cuts(run.policy, cuts, overwrite=force, split=split)
    print("Wrote", ", ".join(map(str, paths)))


def _part(tree: "Problem", stage: int | None, opening: int | None, state: list[str] | None) -> dict[str, Any]:
    """The arguments of `write_lp` that pick one stage. The command line counts from one, and Python from zero."""
    from jaxsddp.inputs import whole

    if stage is None:
        return {}
    index = whole(stage, "--stage", 1, len(tree.stages)) - 1
    opening = whole(1 if opening is None else opening, "--opening", 1, tree.stages[index].openings) - 1
    try:
        values = {name.strip(): float(value) for name, value in (each.rsplit("=", 1) for each in state or ())}
    except ValueError:
        raise InputError("--state takes a state's name and a number, as in volume=12.5") from None
    return {"stage": index, "opening": opening, "state": values}
