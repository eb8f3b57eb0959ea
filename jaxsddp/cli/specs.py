"""From the text of an option to what it names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxsddp.analysis import transforms
from jaxsddp.errors import InputError
from jaxsddp.evaluation.simulation import simulate
from jaxsddp.formats.cases.lookup import load_case
from jaxsddp.formats.cases.what_if import read_what_if
from jaxsddp.formats.load import load, problem_file, relaxed_aloud
from jaxsddp.formats.novomodelo.handoff import with_novomodelo_cuts
from jaxsddp.formats.novomodelo.policies import policy_folder
from jaxsddp.hydro import Case, with_end_cuts
from jaxsddp.integer.options import CUTS, Integers
from jaxsddp.model.problem import Problem
from jaxsddp.model.robust import Ellipsoid
from jaxsddp.risk import AVaR, Expectation, RiskMeasure
from jaxsddp.risk.notation import READERS, is_sum, parse_risk
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.sampling import Biased, Dynamic, RiskAdjusted, Sampler, Uniform
from jaxsddp.sddp.selection import Exact, LevelOne, Selection
from jaxsddp.spec import build
from jaxsddp.training.stopping import Gap, PathLimit, Stable, Stall, StoppingRule


def _saved(folder: str) -> Training:
    from jaxsddp.runs.run import open_run

    return open_run(folder).training


def posed(
    source: str,
    fitted: Path | None,
    end_cuts: Path | None,
    end_stage: int | None,
    *,
    relax_integers: bool,
    drop_coupling: bool = False,
    what_if: Path | None = None,
    **tree: Any,
) -> tuple[Problem, Case | None]:
    """The problem on the tree that is asked for, and its hydrothermal case if it has one."""
    if end_stage is not None and not end_cuts:
        raise InputError("--end-stage names a stage of the run in --end-cuts, which is not given")
    if problem_file(source):
        if fitted or end_cuts or what_if:
            raise InputError(f"{source}: is a problem file, so --what-if, --fitted and --end-cuts do not apply")
        return load(source, relax_integers=relax_integers, drop_coupling=drop_coupling, **tree), None
    if drop_coupling:
        raise InputError(f"{source}: is a hydrothermal case, and --drop-coupling applies only to a PyPSA network")
    case = load_case(source, fitted=fitted)
    if what_if:
        case = read_what_if(what_if, case)
    if end_cuts:
        if case.cyclic or tree.get("cyclic"):
            raise InputError("a cyclic study has no end, so --end-cuts does not apply")
        case = _ended(case if tree["stages"] is None else case.lasting(tree["stages"]), source, end_cuts, end_stage)
    problem = case.problem(**tree)
    return relaxed_aloud(problem, source) if relax_integers else problem, case


def _ended(case: Case, source: str, folder: Path, stage: int | None) -> Case:
    from jaxsddp.runs.run import open_run

    if policy_folder(folder):
        if stage is not None:
            raise InputError(f"{folder}: is a policy of Novomodelo, whose cuts are found by date, not by --end-stage")
        return with_novomodelo_cuts(case, source, folder)
    run = open_run(folder)
    if run.case is None:
        raise InputError(f"{folder}: was not trained on a hydrothermal case, so it cannot end one")
    try:
        return with_end_cuts(case, run.policy, run.case, stage)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None


def openings(text: str | None) -> Any:
    """One count, or one for each stage."""
    if text is None:
        return None
    try:
        counts = [int(part) for part in text.replace("/", ",").replace("x", ",").split(",")]
    except ValueError:
        raise InputError(f"--openings takes whole numbers, as in 100 or 1,200,20, not {text!r}") from None
    return counts if len(counts) > 1 else counts[0]


def forward_paths(text: str | None) -> int | str | None:
    return int(text) if text and text.strip().removeprefix("-").isdecimal() else text


def integer_cuts(text: str) -> Integers:
    return build(text, {name: partial(Integers, name) for name in CUTS}, "kind of integer cuts")


def objective(text: str, problem: Problem, case: Case | None = None) -> tuple[Problem, RiskMeasure]:
    """The problem to train and its risk measure. Some kinds of risk aversion are a change to the problem."""
    text = text or (case and case.risk) or "expectation"

    def threshold(
        penalty: Any, thresholds: Any = None, run: str = "", quantile: float = 0.95, scenarios: int = 5000
    ) -> Problem:
        if (thresholds is None) == (not run):
            raise InputError(
                "the threshold penalty needs either thresholds= or run=, a risk-neutral run to take them from"
            )
        if run:
            thresholds = transforms.cost_thresholds(simulate(_saved(run).policy, scenarios), quantile)
            if len(thresholds) != len(problem.stages):
                raise InputError(f"{run}: has {len(thresholds)} stages, and this problem has {len(problem.stages)}")
        return transforms.threshold_penalty(problem, thresholds, penalty)

    def quantile_state(weight: Any = 0.15, tail: Any = 0.05) -> Problem:
        return transforms.quantile_state(problem, AVaR(weight, tail))

    def change_of_measure(run: str) -> Problem:
        training = _saved(run)
        replace(training.method, sampling=Biased(training.bad_counts)).check(problem, Expectation())
        return transforms.change_of_measure(replace(training, policy=replace(training.policy, problem=problem)))

    changes = {"threshold": threshold, "quantile-state": quantile_state, "change-of-measure": change_of_measure}
    kinds: dict[str, Callable[..., Any]] = {**READERS, **changes}  # type: ignore[dict-item]
    built = parse_risk(text) if is_sum(text) else build(text, kinds, "risk")
    return (built, Expectation()) if isinstance(built, Problem) else (problem, built)


def sampler(text: str) -> Sampler:
    def biased(run: str) -> Sampler:
        return Biased(_saved(run).bad_counts)

    kinds: dict[str, Callable[..., Sampler]] = {
        "uniform": Uniform,
        "biased": biased,
        "dynamic": Dynamic,
        "risk-adjusted": RiskAdjusted,
    }
    return build(text, kinds, "sampling")


def selection(text: str) -> Selection | None:
    kinds: dict[str, Callable[..., Selection | None]] = {"none": lambda: None, "level-one": LevelOne, "exact": Exact}
    return build(text, kinds, "cut selection")


def stopping_rule(text: str) -> StoppingRule:
    kinds: dict[str, Callable[..., StoppingRule]] = {"gap": Gap, "stall": Stall, "stable": Stable, "paths": PathLimit}
    return build(text, kinds, "stopping rule")


def uncertainty_set(text: str | None) -> Ellipsoid | None:
    def ellipsoid(
        size: float, levers: str = "demand", correlation: str = "0", samples: int = 1, keep: str = "all"
    ) -> Ellipsoid:
        return Ellipsoid(size, tuple(levers.split("/")), _correlation(correlation), samples, keep)

    return None if text is None else build(text, {"ellipsoid": ellipsoid}, "uncertainty set")


def _correlation(text: str) -> float | np.ndarray:
    """One number for every pair, or a table with a header row and, if wanted, a first column of names."""
    try:
        return float(text)
    except ValueError:
        from jaxsddp.formats.sheets.book import read_table

    table = read_table(text)
    return table.numbers(range(max(0, len(table.header) - len(table)), len(table.header)))
