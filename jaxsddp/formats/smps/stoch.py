"""The stoch file, as independent scenario trees.

An `INDEP` variable and a block are trees whose scenarios all branch in one period. So all three kinds of section have
one form, and a file may mix them.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from jaxsddp.formats.smps.core import Core, Periods
from jaxsddp.formats.smps.records import TITLES, Record, Section, as_number
from jaxsddp.model.validation import LARGEST

READ = ("INDEP", "BLOCKS", "SCENARIOS")
NOT_READ = ("NODES", "DISTRIB", "SIMPLE", "ROBUST", "PLINQUAD", "CHANCE", "ICC")
RULES: dict[str, Callable[[float, float], float]] = {
    "REPLACE": lambda core, value: value,
    "ADD": lambda core, value: core + value,
    "MULTIPLY": lambda core, value: core * value,
}
BOUNDS = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
ROUNDED = 0.0101  # how far from one a sum of probabilities may be, as that of 0.33 three times is
NONE = -1


class Target(NamedTuple):
    """One number of the core that is random."""

    kind: str  # "entry", "side", "range", "cost", "lower", "upper" or "constant"
    row: int = NONE
    column: int = NONE


class Scenario(NamedTuple):
    record: Record
    probability: float
    parent: int  # an earlier scenario, or NONE for the core
    branch: int  # the first stage in which it does not share its parent's past
    changes: dict[Target, float]  # from its parent


@dataclass
class Tree:
    """Random data that are independent of all the others. A continuous variable has `draw` and a placeholder."""

    name: str
    scenarios: list[Scenario] = field(default_factory=list)
    draw: Callable[[np.random.Generator, int], ndarray] | None = None
    has_one_root: bool = False  # as a SCENARIOS section has

    def reaches_ahead(self, periods: Periods) -> bool:
        """Whether what happens in one stage can tell of the data of a later one."""
        stages = {stage_of(target, periods) for scenario in self.scenarios for target in scenario.changes}
        branches = {max(scenario.branch, self.has_one_root) for scenario in self.scenarios}
        return len({stage for stage in stages if stage >= min(branches)} | branches) > 1


def stage_of(target: Target, periods: Periods) -> int:
    if target.row != NONE:
        return int(periods.of_row[target.row])
    return int(periods.of_column[target.column]) if target.column != NONE else len(periods.stages) - 1


def core_value(target: Target, core: Core) -> float:
    """The number as the core file writes it."""
    program, (kind, row, column) = core.program, target
    if kind == "side":
        return program.row_upper[row] if side_is_upper(core.sense[row], core.ranges[row]) else program.row_lower[row]
    if kind == "entry":
        return program.matrix[row, column]
    if kind == "range":
        return core.ranges[row]
    return -program.constant if kind == "constant" else getattr(program, kind)[column]


def side_is_upper(sense: ndarray, ranges: ndarray) -> ndarray:
    """Whether a row's right-hand side is its upper limit, so that its range reaches down."""
    return (sense == "L") | (sense == "E") & (ranges < 0)


def read_stoch(path: Path, core: Core, periods: Periods) -> list[Tree]:
    reader = _Reader(core, periods)
    for section in core.sections(path, READ + NOT_READ):
        if section.keyword in NOT_READ:
            section.header.fail(f"{section.keyword} sections are not read, only {', '.join(READ)}")
        if section.keyword not in TITLES:
            reader.read(section)
    trees = list(reader.trees.values())
    _normalise(trees, path)
    return trees


class _Reader:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.trees: dict[object, Tree] = {}
        self.owners: dict[Target, Tree] = {}
        self.scenarios = {"ROOT": NONE, "'ROOT'": NONE}
        self.rule = RULES["REPLACE"]

    def read(self, section: Section) -> None:
        words = [word.upper() for word in section.header.fields[1:]]
        self.rule = RULES[next((word for word in words if word in RULES), "REPLACE")]
        law = " ".join(word for word in words if word not in RULES) or "DISCRETE"
        laws = ("DISCRETE", "UNIFORM", "NORMAL") if section.keyword == "INDEP" else ("DISCRETE",)
        if law not in laws:
            section.header.fail(f"{section.keyword} is read with {' or '.join(laws)}, and not with {law:.40}")
        if section.keyword == "INDEP":
            for record in section.records:
                self._variable(record, law)
            return
        marker, begin = ("BL", self._block) if section.keyword == "BLOCKS" else ("SC", self._scenario)
        tree = None
        for record in section.records:
            if record.fields[0] == marker and not (len(record.fields) % 2 and self._is_row(record.fields[1])):
                tree = begin(record)
            elif tree is None:
                record.fail(f"expected a line that begins with {marker}, before any values")
            else:
                for target, value in self._changes(record):
                    self._change(tree, record, target, value)

    def _variable(self, record: Record, law: str) -> None:
        """A column, a row, a value, perhaps a period, and a probability or a second parameter."""
        names = 3 if self._is_bound(record) else 2
        record.expect([names + 2, names + 3], "a column, a row, a number, perhaps a period, and another number")
        targets, first, second = self._targets(record, 1), record.number(names), record.number(-1)
        if not targets:
            return
        has_period = len(record.fields) == names + 3
        stage = record.look_up(-2, self.periods.stages, "period") if has_period else stage_of(targets[0], self.periods)
        tree = self.trees.setdefault(targets[0], Tree(" ".join(record.fields[:names])))
        if tree.draw or (tree.scenarios and law != "DISCRETE"):
            record.fail(f"{tree.name} already has a distribution")
        self._branch(tree, record, _probability(record, -1) if law == "DISCRETE" else 1.0, stage)
        for target in targets:
            self._change(tree, record, target, first)
        if law != "DISCRETE":
            tree.draw = self._continuous(record, law, first, second, core_value(targets[0], self.core))

    def _continuous(
        self, record: Record, law: str, first: float, second: float, in_core: float
    ) -> Callable[[np.random.Generator, int], ndarray]:
        rule = np.vectorize(self.rule)
        if law == "UNIFORM":
            if not -LARGEST < first <= second < LARGEST:
                record.fail(f"a uniform distribution cannot run from {first:g} to {second:g}")
            return lambda rng, count: rule(in_core, rng.uniform(first, second, count))
        if not 0 <= second < LARGEST:
            record.fail(f"a variance cannot be {second:g}")
        return lambda rng, count: rule(in_core, rng.normal(first, math.sqrt(second), count))

    def _block(self, record: Record) -> Tree:
        record.expect([4], "BL, the block's name, a period and a probability")
        tree = self.trees.setdefault(record.fields[1], Tree(f"the block {record.fields[1]:.60}"))
        self._branch(tree, record, _probability(record, 3), record.look_up(2, self.periods.stages, "period"))
        return tree

    def _branch(self, tree: Tree, record: Record, probability: float, stage: int) -> None:
        """One more outcome of a variable or a block. What it does not list is as in the first outcome."""
        if tree.scenarios and stage != tree.scenarios[0].branch:
            record.fail(f"{tree.name} has another period here than on line {tree.scenarios[0].record.line}")
        tree.scenarios.append(Scenario(record, probability, 0 if tree.scenarios else NONE, stage, {}))

    def _scenario(self, record: Record) -> Tree:
        record.expect([5], "SC, the scenario's name, its parent, a probability and a period")
        tree, name = self.trees.setdefault(None, Tree("the scenarios", has_one_root=True)), record.fields[1]
        parent, stage = (
            record.look_up(2, self.scenarios, "earlier scenario"),
            record.look_up(4, self.periods.stages, "period"),
        )
        if name in self.scenarios:
            record.fail(f"the scenario {name!r:.60} is there twice")
        self.scenarios[name] = len(tree.scenarios)
        tree.scenarios.append(Scenario(record, _probability(record, 3), parent, stage, {}))
        return tree

    def _changes(self, record: Record) -> Iterator[tuple[Target, float]]:
        if self._is_bound(record):
            record.expect([4], "a type of bound, its name, a column and a number")
            yield from ((target, record.number(3)) for target in self._targets(record, 1))
            return
        record.expect([3, 5], "a column, and one or two pairs of a row and a number")
        for row in range(1, len(record.fields), 2):
            yield from ((target, record.number(row + 1)) for target in self._targets(record, row))

    def _change(self, tree: Tree, record: Record, target: Target, value: float) -> None:
        if (owner := self.owners.setdefault(target, tree)) is not tree:
            record.fail(f"this number is already random, in {owner.name} on line {owner.scenarios[0].record.line}")
        if self.rule is not RULES["REPLACE"]:
            value = self.rule(core_value(target, self.core), value)
        if math.isnan(value) or (abs(value) >= LARGEST and target.kind not in ("lower", "upper", "side")):
            record.fail(f"this makes the core's number {value:g}")
        if tree.scenarios[-1].changes.setdefault(target, value) != value:
            record.fail(
                f"this number has two values in the outcome that begins on line {tree.scenarios[-1].record.line}"
            )

    def _is_row(self, name: str) -> bool:
        return name in self.core.senses

    def _is_bound(self, record: Record) -> bool:
        fields = record.fields
        return (
            fields[0] in BOUNDS
            and len(fields) > 3
            and (fields[2] in self.core.columns or math.isnan(as_number(fields[2])))
        )

    def _targets(self, record: Record, row_field: int) -> list[Target]:
        """What a record's names stand for. A free row other than the objective restricts nothing, so it has none."""
        core, name = self.core, record.fields[0]
        if self._is_bound(record):
            return [Target(kind, column=record.look_up(2, core.columns, "column")) for kind in BOUNDS[name]]
        row_name = record.fields[row_field]
        if row_name != core.objective and core.senses.get(row_name) == "N":
            return []
        row = NONE if row_name == core.objective else record.look_up(row_field, core.rows, "row")
        vector = core.vectors.get(name)
        if vector is None and name not in core.columns:
            # Many files spell the name of a vector in one way in the core, and in another here.
            vector = next((keyword for keyword in ("RHS", "RANGES") if name.upper().startswith(keyword[:5])), None)
        if vector == "RHS":
            return [Target("constant") if row == NONE else Target("side", row)]
        if vector == "RANGES" and row != NONE:
            return [Target("range", row)]
        column = record.look_up(0, core.columns, "column or right-hand side")
        if row != NONE and self.periods.of_column[column] > self.periods.of_row[row]:
            record.fail(f"the row {row_name!r:.60} reads the column {name!r:.60}, which belongs to a later period")
        return [Target("cost", column=column) if row == NONE else Target("entry", row, column)]


def _probability(record: Record, field: int) -> float:
    if not 0 <= (probability := record.number(field)) <= 1:
        record.fail(f"a probability must be between 0 and 1, not {probability:g}")
    return probability


def _normalise(trees: list[Tree], path: Path) -> None:
    """Scale probabilities that were rounded, so that they sum to one."""
    totals = [math.fsum(scenario.probability for scenario in tree.scenarios) for tree in trees]
    for tree, total in zip(trees, totals, strict=True):
        if abs(total - 1) > ROUNDED:
            tree.scenarios[0].record.fail(f"the probabilities of {tree.name} sum to {total:.6g}, and not to one")
        tree.scenarios = [each._replace(probability=each.probability / total) for each in tree.scenarios]
    if off := [(tree, total) for tree, total in zip(trees, totals, strict=True) if abs(total - 1) > 1e-9]:
        others = f", and so are {len(off) - 1} more" if off[1:] else ""
        message = f"{path}: the probabilities of {off[0][0].name} sum to {off[0][1]:.9g}, and are scaled to one{others}"
        warnings.warn(message, stacklevel=2)
