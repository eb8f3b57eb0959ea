"""Arguments and options that several commands share, so that one idea has one flag."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

# An option is made by the topic under which a long help lists it.
problem_option = partial(Option, rich_help_panel="The problem")
risk_option = partial(Option, rich_help_panel="Risk")
stopping_option = partial(Option, rich_help_panel="When to stop")
method_option = partial(Option, rich_help_panel="The method")
solver_option = partial(Option, rich_help_panel="Solver and hardware")
evaluation_option = partial(Option, rich_help_panel="Evaluating the policy")
output_option = partial(Option, rich_help_panel="Saving and output")

Case = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A built-in case (brazil, tiny, cascade), a case folder or workbook, a folder of Novomodelo, NEWAVE, "
        "JADE or MSPPy, a .sof.json, .problem.json or SMPS .sto file, or a PyPSA network (.nc, or a folder of them).",
    ),
]
Run = Annotated[Path, Argument(metavar="RUN", help="A run, which is the folder that `jaxsddp train --out` writes.")]

Stages = Annotated[int | None, problem_option(metavar="T", help="The number of stages. The case has its own default.")]
Openings = Annotated[
    str | None,
    problem_option(
        metavar="N",
        help="The possible outcomes of each stage. A list such as 1,200,20 gives them by stage, and its last repeats.",
    ),
]
Seed = Annotated[int, problem_option(metavar="S", help="The same seed gives the same draws and the same result.")]
RelaxIntegers = Annotated[bool, problem_option("--relax-integers", help="Treat integer variables as continuous.")]
DropCoupling = Annotated[
    bool,
    problem_option("--drop-coupling", help="Keep a PyPSA network's ramps and commitment only within each stage."),
]
Fitted = Annotated[
    Path | None,
    problem_option(
        metavar="OUT", help="Take the planes, evaporation, inflow model and openings from Novomodelo's output."
    ),
]
WhatIf = Annotated[
    Path | None,
    problem_option(metavar="FILE", help="A TOML file of changes over the case: demand, storage, inflows and more."),
]
PriceFloor = Annotated[float | None, Option(help="Also give a price: the marginal cost, but no less than this.")]
PriceCap = Annotated[float | None, Option(help="Also give a price: the marginal cost, but no more than this.")]
EndCuts = Annotated[
    Path | None,
    problem_option(
        metavar="RUN", help="Value what the last stage leaves by the cuts of a longer run, ours or Novomodelo's."
    ),
]
EndStage = Annotated[
    int | None,
    problem_option(metavar="T", help="The stage of that run which follows this case. By default, the dates tell."),
]

Risk = Annotated[
    str,
    risk_option(
        metavar="MEASURE",
        help="expectation, avar:weight=0.15,tail=0.05, semideviation:weight=0.4,order=2, worst-case, "
        "entropic:aversion=A, chi-squared:radius=R, wasserstein:radius=R, "
        "a sum of these such as '0.9*avar+0.1*worst-case', threshold:penalty=P,run=DIR (or thresholds=A/B/...), "
        "quantile-state:weight=W,tail=A, or change-of-measure:run=DIR. Join values by stage with slashes. "
        "By default the case's own, or else expectation.",
        show_default=False,
    ),
]

SolverName = Annotated[
    str, solver_option(metavar="NAME", help="auto, simplex, pdhg or highs, with options as in pdhg:tolerance=1e-4.")
]
Threads = Annotated[int | None, solver_option(metavar="N", help="Solve on at most N cores. By default, on all.")]
Device = Annotated[
    str | None,
    solver_option(metavar="KIND", help="cpu or gpu. By default, a GPU where JAX has one and the job suits it."),
]
Devices = Annotated[int, solver_option(metavar="N", help="Split each batch over N GPUs in each process.")]
Cluster = Annotated[
    str | None,
    solver_option(
        metavar="SPEC",
        help="Be one of several processes: slurm, mpi, or coordinator=HOST:PORT,processes=N,process_id=I.",
    ),
]

Scenarios = Annotated[
    int, evaluation_option(metavar="M", help="How many scenarios to simulate. History gives as many as it holds.")
]
On = Annotated[
    str,
    evaluation_option(
        metavar="SOURCE",
        help="Where scenarios come from: tree (the training's openings), fresh (new draws) or history.",
    ),
]

Force = Annotated[bool, output_option("--force", help="Replace the output if it exists.")]
Json = Annotated[bool, output_option("--json", help="Print one JSON object on standard output.")]
