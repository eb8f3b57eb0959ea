"""The stages of a case, and the values that it gives by stage and block."""

from __future__ import annotations

import datetime as dt
import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.tabulated import Grid, Span, Tabulator, Value
from jaxsddp.formats.novomodelo.graph import Chances, chances_by_stage
from jaxsddp.formats.novomodelo.records import Folder, Record
from jaxsddp.formats.sheets.cells import tidy
from jaxsddp.hydro import Block, Calendar, Case, System, Units
from jaxsddp.hydro.calendar import DAYS_A_YEAR
from jaxsddp.hydro.checks.fault import MAX_STAGES
from jaxsddp.inflows import Historical

STAGES = "stages.json"
LONGEST_WEEK = 10  # days


def date(value: str | dt.date) -> dt.date:
    return dt.date.fromisoformat(str(value)[:10])


class Entities:
    """The records of one kind, in the order of their ids, with names that differ."""

    def __init__(self, folder: Folder, file: str, key: str, id_column: str) -> None:
        self.file, self.id_column = file, id_column
        with folder.blaming(file):
            self.records: list[Record] = sorted(folder.record(file).get(key, []), key=lambda record: record["id"])
            self.place = {record["id"]: place for place, record in enumerate(self.records)}
            given = [tidy(str(record["name"])) for record in self.records]
        if len(self.place) < len(given):
            raise InputError(f"{folder.path / file}: two entries have the same id")
        counts = Counter(given)
        self.names = [name if counts[name] == 1 else f"{name} {id}" for name, id in zip(given, self.place, strict=True)]

    def name(self, id: int) -> str:
        return self.names[self.place[id]]

    def each(self, *path: str, default: Any = None) -> list[Any]:
        """A field of every record, which each must have unless there is a default."""
        records = self.records
        for step in path[:-1]:
            records = [record.part(step) for record in records]
        return [record[path[-1]] if default is None else record.get(path[-1], default) for record in records]


class Timeline(Tabulator):
    """`frame` is the case with its calendar and terms, and as yet no system or inflows."""

    def __init__(self, folder: Folder) -> None:
        self.folder, document = folder, folder.record(STAGES, required=True)
        self.stages: list[Record] = sorted(document["stages"], key=lambda stage: stage["id"])
        if not 1 <= len(self.stages) <= MAX_STAGES:
            raise InputError(f"{folder.path / STAGES}: has {len(self.stages):,} stages, not 1 to {MAX_STAGES:,}")
        self.ids = np.array([stage["id"] for stage in self.stages])
        self.place = {id: place for place, id in enumerate(self.ids.tolist())}
        self.starts, self.ends = ([date(stage[end]) for stage in self.stages] for end in ("start_date", "end_date"))
        self.cycle = document.part("season_definitions").get("cycle_type")
        self.season_ids = [stage.get("season_id") for stage in self.stages]
        blocks = [sorted(stage["blocks"], key=lambda block: block["id"]) for stage in self.stages]
        if len(set(map(len, blocks))) > 1:
            raise InputError(f"{folder.path / STAGES}: stages with different numbers of blocks are not modelled")
        self.hours = np.array([[block["hours"] for block in each] for each in blocks], float)
        modes = np.array([stage.get("block_mode") for stage in self.stages])
        self.is_chronological: Bool[ndarray, " stage"] = (modes == "chronological") & (self.hours.shape[1] > 1)
        self.days = np.array([(end - start).days for start, end in zip(self.starts, self.ends, strict=True)])
        hours_follow_dates = np.allclose(self.hours.sum(axis=1), 24 * self.days, rtol=1e-9, atol=0)
        names = [tidy(str(block["name"])) for block in blocks[0]]
        for block in itertools.chain(*blocks):
            block.ignore("name")  # the first stage names them
        self.chances = self._chances(document["policy_graph"])
        frame = replace(self._frame(document), block_hours=not hours_follow_dates)
        super().__init__(frame, names if names[1:] or frame.block_hours else ())
        self.earlier = {stage["id"]: stage for stage in document.get("pre_study_stages", [])}
        document.ignore("season_definitions", "pre_study_stages", "post_study_water_stages")

    def _chances(self, graph: Record) -> list[Chances]:
        """By stage, those of the given scenarios that the graph's nodes name. It is empty if they name none."""
        if not graph.get("nodes"):
            return []
        if (chances := chances_by_stage(graph, self.place)) is None:
            self.folder.refuse(STAGES, "a graph in which what follows a stage depends on its node")
        return [] if chances is None or any(None in each for each in chances) else chances

    def _frame(self, document: Record) -> Case:
        start = self.starts[0]
        if self.starts[1:] != self.ends[:-1]:
            self.folder.refuse(STAGES, "a stage that does not start when the one before ends")
        openings = list(map(len, self.chances)) or [stage.get("num_openings") for stage in self.stages]
        if None in openings:
            self.folder.refuse(STAGES, "a stage with neither num_openings nor a node's scenario_id")
        for stage in self.stages:
            stage.ignore("state_variables")  # they shape only that program's cuts
            if stage.get("block_mode", "parallel") not in ("parallel", "chronological"):
                self.folder.refuse(STAGES, f"block_mode {stage['block_mode']}")
        frame = Case(
            self.folder.path.resolve().name,
            System((), (), ()),
            Historical(("none",), np.zeros((1, 12, 1))),
            len(self.stages),
            _without_repeats([count or 1 for count in openings]),
            start_month=start.month - 1,
            start_year=start.year,
            units=Units(physical=True),
            risk=self._risk(),
            most_stages=len(self.stages),
        )
        if start.day != 1 or any(days != frame.period(stage).days for stage, days in enumerate(self.days)):
            step = "week" if self.days.max() <= LONGEST_WEEK and not self._looks_back_by_months() else "month"
            lengths = _without_repeats(self.days.astype(float).tolist())
            frame = replace(frame, calendar=Calendar(step, start.day, lengths))
        return self._discounted(frame, document["policy_graph"])

    def _looks_back_by_months(self) -> bool:
        has_boundary = self.folder.record("config.json", required=True).part("policy").get("boundary")
        has_lags = any(self.folder.has(f"scenarios/inflow_{name}.parquet") for name in ("ar_coefficients", "history"))
        return self.cycle == "monthly" and bool(has_lags or has_boundary)

    def _risk(self) -> str:
        measures = [stage.get("risk_measure", "expectation") for stage in self.stages]
        if unknown := {each for each in measures if isinstance(each, str)} - {"expectation"}:
            self.folder.refuse(STAGES, f"risk_measure {unknown.pop()}")
        pairs = [(0.0, 1.0) if isinstance(m, str) else (m["cvar"]["lambda"], m["cvar"]["alpha"]) for m in measures]
        pairs = pairs[:1] + pairs[:-1]  # there a stage's measure is on the next stage, and the first's also on itself
        weights, tails = (
            "/".join(map(str, each if len(set(each)) > 1 else each[:1])) for each in zip(*pairs, strict=True)
        )
        return f"avar:weight={weights},tail={tails}" if any(weight for weight, _ in pairs) else ""

    def _discounted(self, frame: Case, graph: Record) -> Case:
        if graph["type"] != "finite_horizon":
            self.folder.refuse(STAGES, f"a policy_graph of type {graph['type']}")
        rates = [graph["annual_discount_rate"]] * len(self.stages)
        for transition in [] if graph.get("nodes") else graph.get("transitions", []):
            source, target = (self.place.get(transition[end]) for end in ("source_id", "target_id"))
            if transition["probability"] != 1 or source is None or target != source + 1:
                self.folder.refuse(STAGES, "a transition that does not lead to the next stage for certain")
            else:
                rates[source] = transition.get("annual_discount_rate_override", rates[source])
        rates = [
            stage.get("annual_discount_rate_override", rate) for stage, rate in zip(self.stages, rates, strict=True)
        ]
        factors = (1 + np.array(rates, float)) ** (-self.days / DAYS_A_YEAR)
        plain = replace(frame, discount_rate=rates[0])
        if np.allclose(factors, [plain.discount_after(stage) for stage in range(frame.stages)], rtol=1e-12, atol=0):
            return plain
        return replace(frame, discount_factors=_without_repeats(factors.round(15).tolist()))

    def some_parts(self, kind: str, parts: Sequence[Any], **grids: Grid) -> tuple[Any, ...]:
        """As `parts`, for a kind that has other parts too, which a change to every part would reach."""
        return tuple(
            self.parts(kind, [part], **{field: grid[:, [number]] for field, grid in grids.items()})[0]
            for number, part in enumerate(parts)
        )

    def block_parts(self) -> tuple[Block, ...]:
        hours = np.repeat(self.hours[..., None], len(self.blocks), axis=2)
        return self.parts("blocks", [Block(name, 1.0) for name in self.blocks], hours=hours) if self.blocks else ()

    def in_service(self, entities: Entities) -> Bool[ndarray, "stage part 1"]:
        entry, exit = entities.each("entry_stage_id", default=-np.inf), entities.each("exit_stage_id", default=np.inf)
        return ((np.array(entry) <= self.ids[:, None]) & (self.ids[:, None] < np.array(exit)))[..., None]

    def override(self, file: str, entities: Entities, grids: dict[str, Grid]) -> None:
        """Write a table's columns into the grids of their names."""
        with self.folder.blaming(file):
            for row, stage, block in self.dated_rows(file, [entities.id_column], grids):
                for column, grid in grids.items():
                    if row[column] is not None:
                        grid[stage, entities.place[row[entities.id_column]], block] = row[column]

    def dated_rows(
        self, file: str, needed: Collection[str], optional: Collection[str]
    ) -> Iterator[tuple[dict[str, Any], int | slice, int | slice]]:
        """A table's rows within the study, each with its stage and block as indices into a grid.

        A row with no stage or no block holds in them all. It comes before the rows that name one, so those win.
        """
        rows = self.folder.rows(file, needed, ["stage_id", "block_id", *optional])
        for row in sorted(rows, key=lambda row: (row["stage_id"] is not None, row["block_id"] is not None)):
            block = slice(None) if row["block_id"] is None else row["block_id"]
            if row["stage_id"] is None:
                yield row, slice(None), block
            elif row["stage_id"] in self.place:
                yield row, self.place[row["stage_id"]], block

    def given_for_certain(self, file: str, entities: Entities, column: str) -> Grid:
        """From a table of scenarios that all agree, with NaN where it has no row."""
        grid = self.grid([None] * len(entities.names))
        with self.folder.blaming(file):
            for row in self.folder.rows(file, ("stage_id", "scenario_id", entities.id_column, column)):
                cell = grid[self.place[row["stage_id"]], entities.place[row[entities.id_column]]]
                if abs(cell[0] - row[column]) > 1e-9:
                    self.folder.refuse(file, f"a {column} that differs between scenarios")
                cell[:] = row[column]
        return grid

    def block_factors(self, file: str, key: str, entities: Entities) -> Grid:
        factors = self.grid([1.0] * len(entities.names))
        with self.folder.blaming(file):
            for entry in self.folder.record(file).get(key, []):
                stage, part = self.place[entry["stage_id"]], entities.place[entry[entities.id_column]]
                for block in entry["block_factors"]:
                    factors[stage, part, block["block_id"]] = block["factor"]
        return factors

    def spans_by_block(self, table: Sequence[Sequence[Value | None]]) -> Iterator[tuple[Value, Span, str | None]]:
        """The values of `table[stage][block]` other than None, each with its stages and its block, or None for all."""
        is_alike = [len(set(by_block)) == 1 for by_block in table]
        common = [by_block[0] if alike else None for by_block, alike in zip(table, is_alike, strict=True)]
        yield from ((value, span, None) for value, span in self.spans(common))
        for number, block in enumerate(self.blocks):
            own = [None if alike else by_block[number] for by_block, alike in zip(table, is_alike, strict=True)]
            yield from ((value, span, block) for value, span in self.spans(own))


def _without_repeats(by_stage: list[Any]) -> tuple[Any, ...]:
    """Our lists by stage repeat their last entry."""
    while by_stage[1:] and by_stage[-1] == by_stage[-2]:
        by_stage = by_stage[:-1]
    return tuple(by_stage)
