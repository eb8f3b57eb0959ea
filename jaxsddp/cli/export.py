"""The `export` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsddp.cli.options import Device, DropCoupling, Force, Openings, RelaxIntegers, Seed, Stages
from jaxsddp.errors import InputError


def export(
    source: Annotated[str, Argument(metavar="RUN|CASE", help="A saved run; for --problem, any case will do.")],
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
    from jaxsddp.formats.exchange.mspformat_writer import lattice_of, write_mspformat
    from jaxsddp.formats.exchange.stochoptformat_results import write_results
    from jaxsddp.formats.exchange.stochoptformat_writer import write_stochoptformat
    from jaxsddp.formats.load import load
    from jaxsddp.formats.novomodelo.handoff import write_novomodelo_policy
    from jaxsddp.formats.output import check_free
    from jaxsddp.formats.results.result_files import write_water_values
    from jaxsddp.runs.run import is_run, open_run

    use_devices(device)
    paths = [path for path in (problem, cuts, results, water_values, policy) if path]
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise InputError("give --problem, --cuts, --results, --water-values or --policy, each with a path of its own")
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
        if results:
            if run.problem_file is None:
                raise InputError(
                    f"{source}: has no validation scenarios, as it was not trained on a StochOptFormat file"
                )
            write_results(run.policy, run.problem_file, results, overwrite=force, solver=run.settings.solver)
        if water_values or policy:
            if run.case is None:
                raise InputError(f"{source}: was not trained on a hydrothermal case, so it has no water to value")
            if policy and target:
                write_novomodelo_policy(run.training, run.case, target, policy, overwrite=force)
            if water_values:
                write_water_values(run.case, run.policy, water_values)
        tree = run.policy.problem
    else:
        tree = load(
            source,
            stages=stages,
            openings=specs.openings(openings),
            seed=seed,
            relax_integers=relax_integers,
            drop_coupling=drop_coupling,
        )
    if problem and lattice_of(problem):
        write_mspformat(tree, problem, overwrite=force)
    elif problem:
        write_stochoptformat(tree, problem, overwrite=force, split=split)
    if cuts:
        write_cuts(run.policy, cuts, overwrite=force, split=split)
    print("Wrote", ", ".join(map(str, paths)))
