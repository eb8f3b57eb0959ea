"""A problem from a function that builds one stage for one opening, whichever library it uses.

A state is a pair of the user's variables. The outgoing one is the state's column. The incoming one stays a column too,
so that its results keep their name, and one more row sets it equal to what the stage before left.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, instance, number, shown, whole
from jaxsddp.model.arguments import unrounded
from jaxsddp.model.linear_program import LinearProgram
from jaxsddp.model.problem import Cycle, Problem, Stage
from jaxsddp.model.stage_arrays import StageArrays, build_stage
from jaxsddp.model.validation import check
from jaxsddp.names import hint


class NamedProgram(NamedTuple):
    """What a front end makes of one of the user's models."""

    program: LinearProgram
    columns: list[str]
    rows: list[str]
    has_objective: bool


def problem_from(
    translate: Callable[[Any], NamedProgram],
    build: Callable[[int, Any], Any],
    openings: Sequence[Iterable[Any]],
    states: Mapping[str, str],
    *,
    initial: Mapping[str, Any] | None,
    probabilities: Sequence[Any] | None,
    discount: float,
    cycle: int | None,
    name: str,
) -> Problem:
    """Build every opening with `build` and `translate`. The other arguments are those of `from_linopy`."""
    if not callable(build):
        raise InputError(f"the first argument must be a function of (stage, opening), not {shown(build)}")
    instance(states, Mapping, "`states`", "a mapping from each incoming variable's name to its outgoing one's")  # type: ignore[type-abstract]
    by_stage = _listed_openings(openings)
    chances = _chances(probabilities, by_stage)
    reader = _Reader(states)
    parts = [
        [reader.read(translate, build(stage, data), stage, opening) for opening, data in enumerate(listed)]
        for stage, listed in enumerate(by_stage)
    ]
    back_to = None if cycle is None else whole(cycle, "the stage that the cycle returns to", most=len(parts) - 1)
    reader.check_handovers(len(parts), back_to)
    if len(reader.senses) > 1:
        raise InputError("some stages minimise and others maximise")

    def stage(index: int) -> Stage:
        return build_stage(
            parts[index],
            list(reader.states),
            probabilities=chances[index],
            node=np.zeros(len(parts[index]), int),
            nodes=(str(index + 1),),
            discount=number(discount, "the discount"),
        )

    problem = Problem(
        stages=tuple(map(stage, range(len(parts)))),
        states=tuple(reader.states),
        initial=reader.initial_state(initial or {}),
        maximise=True in reader.senses,
        cycle=None if back_to is None else Cycle(back_to, chances[back_to]),
        name=str(name),
    )
    check(problem)
    return problem


def _listed_openings(openings: Any) -> list[list[Any]]:
    def is_list(value: Any) -> bool:
        return isinstance(value, Iterable) and not isinstance(value, str | Mapping) and not hasattr(value, "columns")

    by_stage = list(openings) if is_list(openings) else []
    if not by_stage or not all(map(is_list, by_stage)):
        raise InputError("`openings` must have a list for each stage, as in [[50], [0, 50, 100], [0, 50, 100]]")
    by_stage = [list(listed) for listed in by_stage]
    if [] in by_stage:
        raise InputError(f"stage {by_stage.index([]) + 1} has no openings; a known stage has a list of one")
    return by_stage


def _chances(given: Sequence[Any] | None, by_stage: list[list[Any]]) -> list[ndarray]:
    given = [None] * len(by_stage) if given is None else list(given)
    if len(given) != len(by_stage):
        raise InputError(f"`probabilities` needs a list, or None, for each of the {len(by_stage)} stages")
    return [
        np.full(len(listed), 1 / len(listed)) if chances is None else unrounded(chances)
        for chances, listed in zip(given, by_stage, strict=True)
    ]


def elements(pattern: str, columns: list[str]) -> dict[str, int]:
    """The columns that a name stands for, by their labels. In `level[*,23]`, the labels are what the star matches."""
    before, star, after = pattern.partition("*")
    expression = f"{re.escape(before)}(.*){re.escape(after)}" if star else rf"{re.escape(pattern)}(?:\[(.*)\])?"
    matches = map(re.compile(expression).fullmatch, columns)
    return {match[1] or "": column for column, match in enumerate(matches) if match}


def _element_name(pattern: str, label: str) -> str:
    if "*" in pattern:
        return pattern.replace("*", label, 1)
    return f"{pattern}[{label}]" if label else pattern


class _Reader:
    """Turns each model into the builder's arrays, and keeps track of the states that each stage reads and sets."""

    def __init__(self, pairs: Mapping[str, str]) -> None:
        self.pairs = {str(incoming): str(outgoing) for incoming, outgoing in pairs.items()}
        self.states: dict[str, int] = {}
        self.members: dict[str, dict[str, int]] = {name: {} for name in self.pairs.values()}  # states, by label
        self.reads: dict[int, set[int]] = {}  # by stage, in any of its openings
        self.sets: dict[int, set[int]] = {}  # by stage, in all of its openings
        self.found: set[str] = set()  # the names in `pairs` that some model has
        self.known: set[str] = set()  # the names of all variables, without their labels
        self.senses: set[bool] = set()  # whether each objective is maximised

    def read(self, translate: Callable[[Any], NamedProgram], model: Any, stage: int, opening: int) -> StageArrays:
        try:
            return self._arrays(translate(model), stage)
        except InputError as error:
            raise InputError(f"stage {stage + 1}, opening {opening + 1}: {error}") from None

    def _arrays(self, named: NamedProgram, stage: int) -> StageArrays:
        program, columns, rows, has_objective = named
        self.known.update(name.partition("[")[0] for name in columns)
        self.senses.update([program.maximise] if has_objective else [])
        incoming: dict[int, int] = {}
        outgoing: dict[int, int] = {}
        for name_in, name_out in self.pairs.items():
            incoming |= self._columns(name_in, name_out, columns)
            outgoing |= self._columns(name_out, name_out, columns)
        if both := set(incoming.values()) & set(outgoing.values()):
            raise InputError(f"{columns[min(both)]} is both an incoming and an outgoing variable")

        # An incoming variable that is fixed holds a placeholder. It need not be declared an integer, since it is given.
        is_incoming = np.isin(np.arange(len(columns)), list(incoming.values()))
        is_placeholder = is_incoming & (program.lower == program.upper)
        program = program._replace(
            lower=np.where(is_placeholder, -np.inf, program.lower),
            upper=np.where(is_placeholder, np.inf, program.upper),
            integer=program.integer & ~is_incoming,
        )
        arrays = program.arrays(columns, rows)
        arrays.outgoing = outgoing
        for state, column in incoming.items():
            row = arrays.row(f"incoming({columns[column]})", 0.0, 0.0)
            arrays.matrix.add(1.0, column, row)
            arrays.incoming.add(-1.0, state, row)
        self.reads[stage] = self.reads.get(stage, set()) | incoming.keys()
        self.sets[stage] = self.sets.get(stage, set(outgoing)) & outgoing.keys()
        return arrays

    def _columns(self, pattern: str, name_out: str, columns: list[str]) -> dict[int, int]:
        """The column of each state that a name stands for."""
        by_state = {}
        for label, column in elements(pattern, columns).items():
            state = self.states.setdefault(_element_name(name_out, label), len(self.states))
            self.members[name_out][label] = state
            self.found.add(pattern)
            by_state[state] = column
        return by_state

    def check_handovers(self, stages: int, back_to: int | None) -> None:
        for name in (*self.pairs, *self.pairs.values()):
            if name not in self.found:
                raise InputError(f"`states` names {name!r}, which no stage has; {hint(name, sorted(self.known))}")
        following = [*range(1, stages), *([] if back_to is None else [back_to])]
        for before, after in enumerate(following):
            if unset := self.reads[after] - self.sets[before]:
                name = list(self.states)[min(unset)]
                raise InputError(f"stage {after + 1} reads the state {name}, which stage {before + 1} does not set")

    def initial_state(self, given: Mapping[str, Any]) -> ndarray:
        """From a value for each pair, which may go by either of its names."""
        instance(given, Mapping, "`initial`", "a mapping from the names in `states`")  # type: ignore[type-abstract]
        state = np.zeros(len(self.states))
        for name, value in given.items():
            if (members := self.members.get(self.pairs.get(name, name))) is None:
                raise InputError(f"`initial` names {name!r}, which is not in `states`; {hint(name, self.members)}")
            state[list(members.values())] = _by_label(value, list(members), f"the initial value of {name}")
        return state


def _by_label(value: Any, labels: list[str], what: str) -> ndarray:
    """One number for all, an array in the order of the labels, or a mapping, Series or DataArray by label."""
    if hasattr(value, "to_series") and value.ndim:
        value = value.to_series()
    if hasattr(value, "items"):
        named = {label_text(key): number for key, number in value.items()}
        if odd := named.keys() ^ set(labels):
            label = min(odd)
            raise InputError(f"{what} {'has the unknown' if label in named else 'lacks the'} label {label!r}")
        value = [named[label] for label in labels]
    values = floats(value, what).ravel()
    if len(values) not in (1, len(labels)):
        raise InputError(f"{what} has {len(values)} numbers, where 1 or {len(labels)} are needed")
    return values


def label_text(label: Any) -> str:
    """A label as it stands between the brackets of a name."""
    return ",".join(map(label_text, label)) if isinstance(label, tuple) else str(label)
