"""What `train` and `resume` print at the end."""

from __future__ import annotations

import json
import math
import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np

from batchlp import Solver
from jaxsddp.backend.processes import is_first_process
from jaxsddp.errors import UnboundedError
from jaxsddp.evaluation.bounds import (
    UpperBound,
    controlled,
    guards_against_risk,
    has_sampled_bound,
    is_risk_neutral,
    labelled,
    upper_bound,
)
from jaxsddp.evaluation.simulation import simulate
from jaxsddp.hydro import Case
from jaxsddp.hydro.results.case_simulation import made_up_water
from jaxsddp.model.problem import Problem
from jaxsddp.numerals import count, number, span
from jaxsddp.report.explanations import why_they_differ
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.state import SAVED_AS

COPIED = "bound iterations stop_reason solver train_seconds compile_seconds lp_solves pivots fallbacks".split()  # noqa: SIM905
DIGITS, WIDTH = 6, 100
SIGNAL_EXITS = {"interrupted": 130, "terminated": 143}
STOP_REASONS = {
    "iterations": "at the iteration limit",
    "paths": "at the limit on trial paths",
    "time": "at the time limit",
    "stalled": "the bound stalled, which does not show that it converged",
    "stable": "the first stage's prices, dispatch and water values were stable, which does not show that it converged",
    "gap": "the gap closed",
    "estimated-gap": "the estimated gap closed",
}


def evaluate(
    training: Training,
    scenarios: int,
    solver: str | Solver = "auto",
    *,
    fresh: bool = False,
    kind: str | None = None,
    case: Case | None = None,
) -> dict[str, Any]:
    """The figures of a run, with its policy simulated on that many scenarios and an upper bound of that kind."""
    problem = training.policy.problem
    figures = {name: getattr(training, name) for name in COPIED}
    figures |= {
        "crossovers": training.crossovers,
        "paths": int(training.paths[-1]) if training.iterations else 0,
        "method": _method(training),
        "rise": _rise(training),
        "sense": "max" if problem.maximise else "min",
        "risk_neutral": is_risk_neutral(training),
        "risk_averse": guards_against_risk(training),
        "unit": case.units.money if case else "",
        "horizon": _horizon(problem, case),
        "policy_value": None,
        "scenarios": 0,
        "infeasible_scenarios": 0,
        "upper_bound": None,
        "notes": [f"the bounds are those of the problem under {problem.variant}"] if problem.variant else [],
    }
    if caveat := training.method.integers.caveat(problem):
        figures |= {"gap_may_remain": True, "notes": [*figures["notes"], caveat]}
    if training.stop_reason in SIGNAL_EXITS:
        return figures
    if scenarios:
        try:
            simulation = simulate(training.policy, scenarios, seed=training.seed, fresh=fresh, solver=solver)
        except UnboundedError as error:
            return figures | {"notes": [*figures["notes"], f"no simulation: {error}"]}
        figures |= {"scenarios": scenarios, "fresh": fresh, "infeasible_scenarios": int((~simulation.feasible).sum())}
        if made_up := made_up_water(training.policy, simulation, solver):
            figures["notes"].append(
                f"in {count(made_up, 'scenario')} water was made up at a penalty, to cover a negative inflow"
            )
        if simulation.feasible.all():
            figures["policy_value"] = simulation.estimate._asdict()
            if has_sampled_bound(training) and not fresh and kind in (None, "statistical", "controlled"):
                kind = kind or ("controlled" if problem.is_linear else "statistical")
                estimate = (
                    controlled(training.policy, simulation, solver) if kind == "controlled" else simulation.estimate
                )
                figures["upper_bound"] = asdict(labelled(training, kind, estimate, scenarios))
    if kind and not figures["upper_bound"]:
        figures["upper_bound"] = asdict(
            upper_bound(training, kind, scenarios or 1000, seed=training.seed, solver=solver)
        )
    return figures


def _method(training: Training) -> str:
    widths = set(np.diff(training.paths, prepend=0).tolist())
    paths = "growing paths" if len(widths) > 1 else f"{count(max(widths, default=1), 'path')} an iteration"
    from_mean_value = bool(training.memory.get(SAVED_AS["started_from_mean_value"]))
    ran = {
        "mean-value start": from_mean_value,
        "trust region": training.method.trust_region_on(training.policy.problem, from_mean_value),
        "damped": training.method.damping_on(training.policy.problem, from_mean_value),
        "reused duals": training.memory.get(SAVED_AS["reused_duals"]),
        "relaxed stages": training.memory.get(SAVED_AS["relaxed_stages"]),
        "float32 pricing": training.memory.get(SAVED_AS["priced_in_float32"]),
    }
    cuts = "multicut" if training.method.cuts == "multi" else "single cuts"
    return ", ".join([paths, cuts, *(name for name, has_run in ran.items() if has_run)])


def _rise(training: Training) -> float | None:
    """What the last three quarters of the trial paths added to the bound, as a share of it."""
    earlier = training.bounds[4 * training.paths <= training.paths[-1]] if training.iterations else training.bounds
    return abs(float(earlier[-1]) / training.bound - 1) if len(earlier) and training.bound else None


def _horizon(problem: Problem, case: Case | None) -> str:
    """The bound and the mean cost cover every stage, where a case's summaries cover only its study horizon."""
    stages = len(problem.stages)
    return "an endless horizon" if problem.cycle else span(stages, stages, case.stage_word if case else "stage")


def show(figures: dict[str, Any], as_json: bool) -> None:
    """Print the figures, and exit as a shell expects if a signal ended the run."""
    _print(figures, _lines(figures), as_json)
    if code := SIGNAL_EXITS.get(figures["stop_reason"]):
        raise SystemExit(code)


def show_gap(training: Training, found: UpperBound, scenarios: int, unit: str, as_json: bool) -> None:
    """Print a saved run's bound, and what was found on the other side of the optimum."""
    bound, maximise = training.bound, training.policy.problem.maximise
    sides = ("Upper bound", "Lower bound") if maximise else ("Lower bound", "Upper bound")
    lines = [
        (sides[0], _amount(bound, unit)),
        (sides[1] if found.is_bound else "Estimate", _interval(asdict(found), unit)),
        ("", found.guarantee),
        ("Gap" if found.is_bound else "Estimated gap", f"{found.gap:z,.2%}, to the far end of the interval"),
    ]
    if not math.isfinite(found.mean) and found.kind != "inner":
        lines.append(("Infeasible", "the policy fails in some scenario; train for longer"))
    elif found.kind == "residual" and bound and math.isfinite(bound):
        least = max((bound - found.high if maximise else found.low - bound) / abs(bound), 0.0)
        lines.append(
            ("Least gap", f"{least:.2%}: with 97.5% confidence, the policy is that far from the bound or more")
        )
    _print({"bound": bound, "scenarios": scenarios, "upper_bound": asdict(found)}, lines, as_json)


def _print(figures: dict[str, Any], lines: list[tuple[str, str]], as_json: bool) -> None:
    if is_first_process():
        text = (
            textwrap.fill(text, WIDTH, initial_indent=f"{name:<14}", subsequent_indent=" " * 14, break_on_hyphens=False)
            for name, text in lines
        )
        print(json.dumps(_finite(figures)) if as_json else "\n".join(text))


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _amount(value: float, unit: str = "") -> str:
    return number(value, unit, DIGITS, zero=0) if math.isfinite(value) else str(value)


def _interval(estimate: dict[str, float], unit: str) -> str:
    low, high = _amount(estimate["low"]), _amount(estimate["high"])
    return _amount(estimate["mean"], unit) + ("" if low == high else f" (95% interval {low} to {high})")


def _lines(figures: dict[str, Any]) -> list[tuple[str, str]]:
    maximise, reason, unit = figures["sense"] == "max", figures["stop_reason"], figures["unit"]
    word, over = "value" if maximise else "cost", f"over {figures['horizon']}"
    objective = f"{'risk-adjusted' if figures['risk_averse'] else 'expected'} {word}"
    lines = [
        ("Upper bound" if maximise else "Lower bound", f"{_amount(figures['bound'], unit)}, on the {objective} {over}")
    ]
    if value := figures["policy_value"]:
        drawn = count(figures["scenarios"], "fresh scenario" if figures["fresh"] else "scenario")
        lines.append((f"Mean {word}", f"{_interval(value, unit)} {over}, in {drawn}"))
        if not figures["risk_neutral"]:
            lines.append(("", why_they_differ(maximise)))
    if lost := figures["infeasible_scenarios"]:
        share = f"{lost:,} of {count(figures['scenarios'], 'scenario')}"
        lines.append(("Infeasible", f"{share}, so the policy has no mean; train for longer"))
    if other := figures["upper_bound"]:
        if other["kind"] != "statistical" or not value or figures["fresh"]:
            name = ("Lower bound" if maximise else "Upper bound") if other["is_bound"] else "Estimate"
            lines += [(name, _interval(other, unit)), ("", other["guarantee"])]
        elif not other["is_bound"]:
            lines.append(("", other["guarantee"]))
        lines.append(("Gap" if other["is_bound"] else "Estimated gap", f"{other['gap']:z,.2%}"))
        lines += [] if figures.get("gap_may_remain") else _advice(figures["bound"], other, maximise)
    elif math.isfinite(rise := figures["rise"] if figures["rise"] is not None else math.nan):
        text = f"the last three quarters of the trial paths moved the bound by {rise:.2%}, which is a hint and no gap"
        text += ". `jaxsddp gap` estimates one for a saved run"
        lines.append(("Convergence", text))
    crossed = f"{figures['crossovers']:,} finished by the simplex, " if figures.get("crossovers") else ""
    solves = f"{count(figures['lp_solves'], 'LP')}, {crossed}{count(figures['fallbacks'], 'fallback')} to HiGHS"
    return [
        *lines,
        *(("Note", note) for note in figures["notes"]),
        ("Iterations", f"{figures['iterations']:,}, with {count(figures['paths'], 'trial path')}"),
        ("Method", figures["method"]),
        ("Stopped", STOP_REASONS.get(reason, reason)),
        ("Time", f"{figures['train_seconds']:,.1f} s, of which {figures['compile_seconds']:,.1f} s compiling"),
        ("Solver", f"{figures['solver']}: {solves}"),
        *((name.title(), figures[name]) for name in ("goal", "next") if figures.get(name)),
    ]


def _advice(bound: float, other: dict[str, Any], maximise: bool) -> list[tuple[str, str]]:
    """Whether the gap calls for more training or for more scenarios."""
    if not other["is_bound"] or other["gap"] < 5e-5 or other["low"] == other["high"]:
        return []
    if bound > other["high"] if maximise else bound < other["low"]:
        return [("", "The bound falls short of the interval, so more training can still narrow the gap.")]
    return [("", "The bound has reached the interval, so the gap may be chance alone. More scenarios would tell.")]
