"""From the three files to a problem.

A column that a later stage reads is a state until the last such stage. The state is then free for another column, so
the problem has only as many states as pass between two stages at once.
"""

from __future__ import annotations

import heapq
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.exchange.problem_files import Budget, checked
from jaxsddp.formats.files import reading
from jaxsddp.formats.smps.core import Core, Periods, read_core, read_time
from jaxsddp.formats.smps.openings import Openings, Sampling, all_openings
from jaxsddp.formats.smps.stoch import NONE, Tree, read_stoch, side_is_upper
from jaxsddp.inputs import several, whole
from jaxsddp.model.linear_program import LinearProgram
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.stage_arrays import StageArrays, build_stage

STOCH, TIME, CORE = (".sto", ".stoch"), (".tim", ".time"), (".cor", ".core", ".mps")
ENDINGS = tuple(ending + packed for ending in STOCH + TIME + CORE for packed in ("", ".gz"))


def read_smps(
    path: str | Path,
    *,
    core: str | Path | None = None,
    time: str | Path | None = None,
    openings: int | Sequence[int] | None = None,
    seed: int = 0,
) -> Problem:
    """Read a problem in SMPS.

    Args:
        path: The stoch file.
        core: The core file. By default it lies beside the stoch file, with the ending .cor, .core or .mps.
        time: The time file. By default it lies there too, with the ending .tim or .time.
        openings: The most outcomes that may follow a node, as one number or as a list by stage whose last repeats.
            Where there are more, this many are drawn. By default the whole tree is read.
        seed: The seed of those draws.

    Returns:
        The problem, whose variables and constraints have the core's names.
    """
    path = as_path(path)
    if _split(path)[1] in TIME + CORE:
        raise InputError(f"{path}: a problem in SMPS is named by its stoch file, which ends in .sto or .stoch")
    with reading(path):
        path.stat()
    lp = read_core(_beside(path, CORE) if core is None else as_path(core))
    periods = read_time(_beside(path, TIME) if time is None else as_path(time), lp)
    trees = read_stoch(path, lp, periods)
    rng = np.random.default_rng(whole(seed, "the seed"))
    sampling = None if openings is None else Sampling(_counts(openings, len(periods.stages)), rng)
    try:
        problem = _Stages(lp, periods, trees).problem(sampling)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    if problem.stages[0].openings > 1:
        warnings.warn(f"{path}: the first period is random, so its decision is made once that is known", stacklevel=2)
    return checked(replace(problem, name=lp.name or _split(path)[0]), str(path))


def _split(path: Path) -> tuple[str, str]:
    """The stem and the ending, in lower case and without .gz."""
    name = Path(path.name.lower().removesuffix(".gz"))
    return name.stem, name.suffix


def _beside(stoch: Path, endings: tuple[str, ...]) -> Path:
    """The file with the stoch file's stem. Failing that, `fxm.cor` serves `fxm-3-6.sto`, as in the test collections."""
    stem = _split(stoch)[0]
    with reading(stoch.parent):
        files = {_split(each): each for each in sorted(stoch.parent.iterdir(), reverse=True)}
    shorter = [stem[: match.start()] for match in re.finditer(r"[-_.]", stem)]
    for candidate in (stem, *reversed(shorter)):
        for found in (files[candidate, ending] for ending in endings if (candidate, ending) in files):
            if candidate != stem:
                warnings.warn(f"{stoch}: has no {endings[0]} file of its own, so {found.name} is read", stacklevel=3)
            return found
    raise InputError(f"{stoch}: needs a file of the same name beside it that ends in {' or '.join(endings)}")


def _counts(openings: int | Sequence[int], stages: int) -> list[int]:
    counts = [whole(count, "the openings", least=1) for count in several(openings)]
    if not 1 <= len(counts) <= stages:
        raise InputError(f"the openings are given for {len(counts)} stages, and the problem has {stages}")
    return counts + counts[-1:] * (stages - len(counts))


class _Stages:
    """The core, cut into stages."""

    def __init__(self, core: Core, periods: Periods, trees: list[Tree]) -> None:
        self.core, self.periods, self.trees = core, periods, trees
        self.column_names, self.row_names = (np.array(list(names), object) for names in (core.columns, core.rows))
        self.last_read = self._last_read()
        self.state_of = self._states()

    def _last_read(self) -> Int[ndarray, " column"]:
        """The last stage that reads each column, in the core or in any scenario."""
        periods, entries = self.periods, self.core.program.matrix.tocoo()
        for entry in np.flatnonzero(periods.of_column[entries.col] > periods.of_row[entries.row])[:1]:
            row, column = self.row_names[entries.row[entry]], self.column_names[entries.col[entry]]
            raise InputError(f"the row {row!r:.60} reads the column {column!r:.60}, which belongs to a later period")
        last = periods.of_column.copy()
        np.maximum.at(last, entries.col, periods.of_row[entries.row])
        for kind, row, column in {each for tree in self.trees for one in tree.scenarios for each in one.changes}:
            if kind == "entry":
                last[column] = max(last[column], periods.of_row[row])
        return last

    def _states(self) -> Int[ndarray, " column"]:
        state_of, own = np.full(len(self.last_read), NONE), self.periods.of_column
        free: list[int] = []
        count = 0
        for stage in range(len(self.periods.stages)):
            for state in state_of[(self.last_read == stage) & (own < stage)].tolist():
                heapq.heappush(free, state)
            for column in np.flatnonzero((own == stage) & (self.last_read > stage)):
                state_of[column] = heapq.heappop(free) if free else count
                count = max(count, state_of[column] + 1)
        return state_of

    def _state_names(self) -> tuple[str, ...]:
        """A state that holds several columns in turn is named for the first and the last."""
        held: dict[int, list[str]] = {}
        for column in np.argsort(self.periods.of_column, kind="stable"):
            held.setdefault(self.state_of[column], []).append(self.column_names[column])
        by_state = (held[state] for state in range(self.state_of.max() + 1))
        return tuple(f"{names[0]}..{names[-1]}" if names[1:] else names[0] for names in by_state)

    def problem(self, sampling: Sampling | None) -> Problem:
        states, budget = self._state_names(), Budget()
        bounds = np.zeros((2, len(self.state_of)))  # of each column, over all its openings
        stages: list[Stage] = []
        for number, openings in enumerate(all_openings(self.trees, self.core, self.periods, sampling, budget)):
            arrays, columns = self._arrays(number, openings), np.flatnonzero(self.periods.of_column == number)
            for column in np.flatnonzero((self.periods.of_column < number) & (self.last_read > number)):
                state, name = int(self.state_of[column]), f"carried({self.column_names[column]})"
                arrays.outgoing[state] = arrays.copy(state, name, incoming=True, bounds=tuple(bounds[:, column]))
            period, count = list(self.periods.stages)[number], openings.node.max() + 1
            nodes = tuple(f"{period}.{node + 1}" for node in range(count)) if count > 1 else (period,)
            fields = {"probabilities": openings.probabilities, "node": openings.node, "nodes": nodes}
            stages.append(stage := build_stage([arrays], states, budget.zeros, **fields))
            bounds[0, columns] = np.atleast_2d(stage.lower).min(axis=0)[: len(columns)]
            bounds[1, columns] = np.atleast_2d(stage.upper).max(axis=0)[: len(columns)]

        def resample(rng: np.random.Generator, count: int) -> Problem:
            return checked(self.problem(Sampling([count] * len(stages), rng, always=True)), self.core.name)

        # With memory, a fresh sample would have other nodes than those that a policy has cuts for.
        has_memory = any(tree.reaches_ahead(self.periods) for tree in self.trees)
        maximise = self.core.program.maximise
        return Problem(
            tuple(stages), states, np.zeros(len(states)), maximise=maximise, resample=None if has_memory else resample
        )

    def _arrays(self, stage: int, openings: Openings) -> StageArrays:
        """The stage's own columns and rows. A number that is random is first cleared, and then added by opening."""
        columns, rows = np.flatnonzero(self.periods.of_column == stage), np.flatnonzero(self.periods.of_row == stage)
        earlier = np.flatnonzero((self.periods.of_column < stage) & (self.last_read >= stage))
        kinds = np.array([target.kind for target in openings.targets], str)
        target_rows, target_columns = np.array([target[1:] for target in openings.targets], int).reshape(-1, 2).T
        row, column = rows.searchsorted(target_rows), columns.searchsorted(target_columns)
        is_entry, is_own = kinds == "entry", np.isin(target_columns, columns)
        own, incoming = is_entry & is_own, is_entry & ~is_own

        program = self.core.program.take(rows, columns)
        limited, limits = self._row_limits(kinds, target_rows, openings.values)
        random = {
            kind: (column[kinds == kind], openings.values[:, kinds == kind]) for kind in ("cost", "lower", "upper")
        }
        random |= {
            side: (rows.searchsorted(limited), each)
            for side, each in zip(("row_lower", "row_upper"), limits, strict=True)
        }
        for field, (places, _) in random.items():
            getattr(program, field)[places] = 0.0
        program = _cleared(program, row[own], column[own])
        arrays = program.arrays(self.column_names[columns], self.row_names[rows], len(openings.node))
        for field, (places, values) in random.items():
            getattr(arrays, field).add(values, places)
        arrays.matrix.add(openings.values[:, own], column[own], row[own])

        past = _cleared(
            self.core.program.take(rows, earlier), row[incoming], earlier.searchsorted(target_columns[incoming])
        )
        entries = past.matrix.tocoo()
        arrays.incoming.add(entries.data, self.state_of[earlier[entries.col]], entries.row)
        arrays.incoming.add(openings.values[:, incoming], self.state_of[target_columns[incoming]], row[incoming])
        arrays.outgoing = {state: place for place, state in enumerate(self.state_of[columns].tolist()) if state != NONE}
        if stage == len(self.periods.stages) - 1:
            constants = -openings.values[:, kinds == "constant"]  # MPS writes the objective's constant on the right
            arrays.constant.add(constants[:, 0] if constants.size else self.core.program.constant)
        return arrays

    def _row_limits(self, kinds: ndarray, target_rows: ndarray, values: ndarray) -> tuple[ndarray, list[ndarray]]:
        """The rows whose right-hand side or range is random, and their lower and upper limits in each opening."""
        core, rows = self.core, np.unique(target_rows[(kinds == "side") | (kinds == "range")])
        sense, program = core.sense[rows], core.program
        in_core = np.where(side_is_upper(sense, core.ranges[rows]), program.row_upper[rows], program.row_lower[rows])
        side, ranges = (np.tile(each, (len(values), 1)) for each in (in_core, core.ranges[rows]))
        side[:, rows.searchsorted(target_rows[kinds == "side"])] = values[:, kinds == "side"]
        ranges[:, rows.searchsorted(target_rows[kinds == "range"])] = values[:, kinds == "range"]
        width = np.where(np.isnan(ranges), np.where(sense == "E", 0.0, np.inf), np.abs(ranges))
        side, down = side.clip(-1e30, 1e30), side_is_upper(sense, ranges)
        return rows, [np.where(down, side - width, side), np.where(down, side, side + width)]


def _cleared(program: LinearProgram, rows: ndarray, columns: ndarray) -> LinearProgram:
    """The LP without these entries."""
    entries, width = program.matrix.tocoo(), np.int64(program.matrix.shape[1])
    entries.data[np.isin(entries.row * width + entries.col, rows * width + columns)] = 0.0
    return program._replace(matrix=entries.tocsr())
