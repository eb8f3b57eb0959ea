"""From what the user calls a case to a problem."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.lookup import load_case
from jaxsddp.formats.exchange.problem_files import relaxing
from jaxsddp.formats.table import recognise
from jaxsddp.model.problem import Problem


def problem_file(case: str | Path) -> Path | None:
    """The problem file that `case` names, or None for a hydrothermal case."""
    kind, path = recognise(case)
    return None if kind.is_case else path


def relaxed_aloud(problem: Problem, source: str | Path) -> Problem:
    relaxing(str(source), [stage.columns[column] for stage in problem.stages for column in stage.integer])
    return problem.relaxed()


def load(
    case: str | Path,
    *,
    stages: int | None = None,
    openings: int | Sequence[int] | None = None,
    seed: int = 0,
    cyclic: bool = False,
    relax_integers: bool = False,
    drop_coupling: bool = False,
) -> Problem:
    """The problem of a built-in case, a case folder, a problem file or a PyPSA network.

    Args:
        case: A name or a path, as the commands take it.
        stages: The number of stages of a hydrothermal case, or into which a network's snapshots are cut.
        openings: How many openings each stage of a hydrothermal case has, or the most that are drawn for a problem in
            SMPS. It is one number, or a list by stage.
        seed: The seed of those openings.
        cyclic: Whether a hydrothermal case repeats its last year for ever.
        relax_integers: Whether to treat integer variables as continuous.
        drop_coupling: Whether to drop a network's ramps and commitment where they cross from one stage to the next.

    Returns:
        The problem. An argument that its format has no use for is refused.
    """
    if hasattr(case, "system"):
        raise InputError("load takes a name or a path; a Case gives its problem by `case.problem()`")
    kind, path = recognise(case)
    if drop_coupling and "drop_coupling" not in kind.options:
        raise InputError(f"{path}: is {kind.name}, and --drop-coupling applies only to a PyPSA network")
    if kind.is_case:
        problem = load_case(case).problem(stages=stages, openings=openings, seed=seed, cyclic=cyclic)
    else:
        tree = {"stages": stages, "openings": openings, "cyclic": cyclic or None}
        for option, value in tree.items():
            if value is not None and option not in kind.options:
                raise InputError(f"{path}: {kind.name} fixes its own tree, so --{option} does not apply")
        options = tree | {"seed": seed, "relax_integers": relax_integers, "drop_coupling": drop_coupling}
        problem = kind.read(path, **{option: options[option] for option in kind.options})
    return relaxed_aloud(problem, case) if relax_integers else problem
