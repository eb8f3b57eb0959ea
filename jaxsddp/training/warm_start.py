"""Which cuts of one problem hold for another.

A cost-to-go depends on all that follows it and, but for cuts on integers, on nothing before. So cuts carry over
exactly where two problems have the same future, whatever their initial states, their first stages, or the number of
stages already past. A run with another future proves nothing, but still shows where cuts are needed.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.discounting import successors
from jaxsddp.model.distances import measure_over
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Exogenous, Levers, Problem, Stage, Surrogate
from jaxsddp.model.reach import domains
from jaxsddp.model.robust import Ellipsoid, FiniteSet, lever_names
from jaxsddp.model.sparse import Sparse
from jaxsddp.presolve.big_m import feasible_bounds
from jaxsddp.risk import RiskMeasure
from jaxsddp.sddp.options import MANY_STATES

Robust = Ellipsoid | FiniteSet | None

GUIDED_TRIALS = 100  # in each stage
_DIGESTED_DENSE = 250_000  # places, in a matrix past which only the entries are digested. Stored digests depend on it
SAME = 1e-12  # the relative difference between two builds of one problem, on processors that round differently


def fingerprints(problem: Problem, risk: RiskMeasure, robust: Robust = None, *, dense: bool = False) -> list[list[str]]:
    """A digest of everything that each cost-to-go depends on, laid out like `Policy.cuts`.

    Cut files keep these. Version 0.1.0 digested every matrix with its zeros, which `dense` repeats for its files.
    """
    links = successors(problem)
    count = len(problem.stages)
    measures = measure_digests(problem, risk)
    ways = {source: _digest(measures[source], chances) for source, (_, chances) in enumerate(links)}
    steps = [
        _digest(*_contents(stage), *nonlinear, ways.get(number + 1), dense=dense)
        for number, (stage, nonlinear) in enumerate(zip(problem.stages, _beyond_linear(problem), strict=True))
    ]

    # Inside a cycle, a stage's future is one full turn that starts from it.
    first = problem.cycle.stage if problem.cycle else count
    onward = {stage: _digest("".join(steps[stage:] + steps[first:stage])) for stage in range(first, count)}
    for stage in reversed(range(first)):
        onward[stage] = _digest(steps[stage], onward.get(stage + 1, ""))
    frame = problem.states, problem.exogenous_states, problem.maximise, _adversary(problem, robust)
    return [
        [_digest(frame, measure, row, onward[stage]) for row in chances]
        for measure, (stage, chances) in zip(measures, links, strict=True)
    ]


def measure_digests(problem: Problem, risk: RiskMeasure) -> list[str]:
    """A digest of the measure that weighs the openings after each source."""
    measures = (measure_over(problem, risk, np.array(stage)) for stage, _ in successors(problem))
    return [_digest(type(risk).__name__, *measure.parameters()) for measure in measures]


def _beyond_linear(problem: Problem) -> list[list[Any]]:
    """For each stage its integers, squares or prices. With the first and the last, cuts hold only for some states."""
    if problem.is_linear:
        return [[]] * len(problem.stages)
    if problem.concave_states:
        return [[stage.price_cost, *own] for stage, own in zip(problem.stages, feasible_bounds(problem), strict=True)]
    return [
        [] if stage.is_linear else [stage.integer, stage.squares, *(domain if len(stage.integer) else ())]
        for stage, domain in zip(problem.stages, domains(problem), strict=True)
    ]


def carry_over(policy: Policy, problem: Problem, risk: RiskMeasure, robust: Robust = None) -> Policy:
    """The policy's cuts as a policy for `problem`. Refused unless they hold for all its stages after the first."""
    known = {
        key: (source, node)
        for source, keys in enumerate(fingerprints(policy.problem, policy.risk, policy.robust))
        for node, key in enumerate(keys)
    }
    twin = _rounded_like(policy.problem, problem)
    wanted = fingerprints(twin, risk, robust)
    if any(key not in known for keys in wanted[1:] for key in keys):
        raise InputError(f"the cuts do not hold for this problem: {_difference(policy, twin, risk, robust)}")
    places = [[known.get(key) for key in keys] for keys in wanted]
    none = Cuts.none(len(problem.states) + len(problem.exogenous_states))
    cuts = tuple(tuple(policy.cuts[at[0]][at[1]] if at else none for at in each) for each in places)
    if policy.opening_cuts is None:
        return Policy(problem, risk, cuts, robust=robust)
    first = (none,) * problem.stages[0].openings
    opening_cuts = tuple(policy.opening_cuts[at[0]] if at else first for at, *_ in places)
    return Policy(problem, risk, cuts, opening_cuts, robust)


@dataclass(frozen=True, eq=False)
class Guided(Policy):
    """A policy with few cuts or none, and the states at which the first backward pass is to make more."""

    trial_states: tuple[Float[ndarray, "trial state"], ...] = ()


def guided(policy: Policy, old: Problem, visited: Sequence[Float[ndarray, "trial state"]]) -> Guided:
    """A start for a line of stages, at some of the states that a run on `old` visited, by stage after the first.

    They come from all through that run, the latest first. Those of its final policy alone would lie too close together.
    A state that the old problem lacks takes its initial value.
    """
    problem = policy.problem
    # With many states, a backward pass at old states gains less than the passes of new paths that it replaces.
    count = min([GUIDED_TRIALS if len(problem.states) < MANY_STATES else 1, *map(len, visited)])
    initial = np.tile(np.r_[problem.initial, problem.exogenous_initial], (count, 1))
    places = {name: place for place, name in enumerate(old.states + old.exogenous_states)}
    sources = np.array([places.get(name, -1) for name in problem.states + problem.exogenous_states])
    chosen = (states[np.linspace(len(states) - 1, 0, count, dtype=int)] for states in visited)
    later = (np.where(sources >= 0, states[:, sources], initial) for states in chosen)
    return Guided(problem, policy.risk, policy.cuts, robust=policy.robust, trial_states=(initial, *later))


def same_states(one: Problem, other: Problem) -> bool:
    """Whether they have the same states, and the same sense of objective."""
    return (one.states, one.exogenous_states, one.maximise) == (other.states, other.exogenous_states, other.maximise)


def _rounded_like(old: Problem, problem: Problem) -> Problem:
    """The problem, with the old one's stages where they differ by rounding alone. The horizons end together."""
    stages = list(problem.stages)
    for place in range(-min(len(stages), len(old.stages)), 0):
        now, before = (
            arrays_of(stage, " ".join([*_PARTS, "integer squares price_cost"]))
            for stage in (stages[place], old.stages[place])
        )
        if len(now) == len(before) and all(map(is_close, now, before)):
            stages[place] = old.stages[place]
    return replace(problem, stages=tuple(stages))


def is_close(one: Any, other: Any) -> bool:
    if isinstance(one, Sparse) and isinstance(other, Sparse):
        return one.with_values(other.values) == other and is_close(one.values, other.values)
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one.shape == other.shape and np.allclose(one, other, rtol=SAME, atol=0)
    return type(one) is type(other) and one == other


def _adversary(problem: Problem, robust: Robust) -> str:
    """The set that right-hand sides move in. How it is sampled does not change what a cut bounds."""
    if robust is None:
        return ""
    shape = (robust.size, robust.correlation) if isinstance(robust, Ellipsoid) else (robust.moves,)
    return _digest(lever_names(problem, robust.levers), *map(np.asarray, shape))


def _difference(policy: Policy, problem: Problem, risk: RiskMeasure, robust: Robust) -> str:
    old = policy.problem
    if not same_states(old, problem):
        return "it has other states, or the other sense of objective"
    if policy.risk != risk:
        return f"they were made under {policy.risk}, not {risk}"
    if _adversary(old, policy.robust) != _adversary(problem, robust):
        return "they were made for other robust right-hand sides"
    if len(problem.stages) > len(old.stages):
        return f"it has {len(problem.stages)} stages, and they were made for {len(old.stages)}"
    for number in reversed(range(1, len(problem.stages))):
        now = problem.stages[number]
        before = old.stages[number - len(problem.stages)]
        for part, words in _PARTS.items():
            if _digest(*arrays_of(now, part)) != _digest(*arrays_of(before, part)):
                return f"stage {number + 1} has other {words}"
    if not (old.is_linear and problem.is_linear):
        return "it has other integers, squares or prices, or other states can reach them"
    return "its horizon ends or repeats in another way"


_PARTS = {
    "probabilities": "probabilities or another number of openings",
    "node outgoing": "nodes or outgoing states",
    "cost constant surrogate": "costs",
    "discount": "discounts",
    "sparse_matrix sparse_incoming": "coefficients",
    "row_lower row_upper": "right-hand sides",
    "lower upper": "bounds",
    "levers": "levers",
    "exogenous": "exogenous inputs, or other draws of them",
}


def arrays_of(stage: Stage, names: str) -> list[Any]:
    values = [getattr(stage, name) for name in names.split()]
    records = Exogenous, Levers, Surrogate
    return [array for value in values for array in (vars(value).values() if isinstance(value, records) else [value])]


def _contents(stage: Stage) -> list[Any]:
    """The numbers of a stage, but for the chances of reaching its openings."""
    return [array for names in _PARTS if names != "probabilities" for array in arrays_of(stage, names)]


def _digest(*values: Any, dense: bool = False) -> str:
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, Sparse):
            is_small = math.prod(value.shape) <= _DIGESTED_DENSE
            value = value.dense() if dense or is_small else _digest(value.shape, value.row, value.column, value.values)
        if isinstance(value, np.ndarray | np.generic):
            digest.update(f"{value.shape}".encode() + np.add(value, 0.0).astype("<f8").tobytes())
        else:
            digest.update(f"{value!r};".encode())
    return digest.hexdigest()[:32]
