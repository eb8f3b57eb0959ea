"""Generic constraints, as constraints of ours.

Each row of the table of bounds makes one LP row for its block, or one for every block if it names none. It makes just
one for the whole stage if nothing in the constraint can differ by block.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsddp.formats.novomodelo.expressions import CONSTRAINTS, Evaluator
from jaxsddp.formats.novomodelo.records import Record
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import Entities
from jaxsddp.formats.novomodelo.variables import OFFSET, ONE, NotModelledError, Variables
from jaxsddp.hydro import Constraint
from jaxsddp.hydro.rules import STOCKS, Term, expression_of

BOUNDS = "constraints/generic_constraint_bounds.parquet"
TOLERANCE = 1e-6

Bounds = tuple[float | None, float | None]


class Row(NamedTuple):
    """The leading fields of a constraint of ours, and whether it is for a block."""

    expression: str
    lower: float
    upper: float
    penalty: float
    total: bool
    by_block: bool


def constrains_deficit(case: Registry) -> bool:
    """Whether a constraint could call for deficit at a bus where it would otherwise be of no use."""
    document = case.folder.record(CONSTRAINTS)
    texts = [each["expression"] for key in ("constraints", "expressions") for each in document.get(key, [])]
    return any("bus_deficit" in text or "line_exchange" in text for text in texts)


def read_constraints(case: Registry, variables: Variables) -> list[Constraint]:
    folder, time = case.folder, case.timeline
    entities = Entities(folder, CONSTRAINTS, "constraints", "constraint_id")
    bounds: dict[tuple[int, int | None], dict[int, Bounds]] = defaultdict(dict)  # by constraint and block, then stage
    with folder.blaming(BOUNDS):
        for row in folder.rows(BOUNDS, ("constraint_id", "stage_id"), ("block_id", "bound_lower", "bound_upper")):
            by_stage = bounds[entities.place[row["constraint_id"]], row["block_id"]]
            by_stage[time.place[row["stage_id"]]] = row["bound_lower"], row["bound_upper"]
    evaluator = Evaluator(case, variables)
    constraints: list[Constraint] = []
    for place, (name, record) in enumerate(zip(entities.names, entities.records, strict=True)):
        try:
            rule = _Rule(case, record, evaluator, variables)
            for block in (None, *range(time.hours.shape[1])):
                constraints += rule.constraints(name, block, bounds[place, block])
        except NotModelledError as error:
            folder.refuse(CONSTRAINTS, str(error), name)
    return constraints


class _Rule:
    def __init__(self, case: Registry, record: Record, evaluator: Evaluator, variables: Variables) -> None:
        self._time, self._any_region = case.timeline, case.buses.names[0]
        shape = self._time.hours.shape
        slack = record.part("slack")
        self._penalty = float(slack["penalty"]) if slack.get("enabled") else np.inf
        self._is_hourly = slack.get("penalty_basis", "per_hour") == "per_hour"
        slack.ignore("penalty")
        condition = record.get("active_when")
        linear, self._operator = evaluator.relation(record["expression"])
        active = evaluator.condition(condition) if condition else np.array(True)
        if not all(np.isfinite(weight).all() for weight in linear.values()):
            raise NotModelledError("a division by zero")

        self._is_volume = any(key.is_volume for key in linear)
        has_rates = any(key not in (ONE, OFFSET) and key.quantity not in STOCKS for key in linear)
        has_block_data = any(np.shape(each)[1:] > (1,) for each in (active, *linear.values()))
        self._is_by_block = not self._is_volume and (has_rates or has_block_data)
        self._active = np.broadcast_to(active, shape)
        self._weights = {key: np.broadcast_to(weight, shape) for key, weight in linear.items()}
        loads = variables.as_data({key: weight for key, weight in linear.items() if key.quantity == "demand"})
        self._loads = np.broadcast_to(np.asarray(loads), shape)

    def constraints(self, name: str, block: int | None, bounds: dict[int, Bounds]) -> Iterator[Constraint]:
        """Those that the bounds for one block make, or the bounds for all."""
        time = self._time
        stages, blocks = map(range, time.hours.shape)
        if not bounds:
            return
        if block is None and not self._is_by_block:
            rows = [self._row(stage, None, *bounds[stage]) if stage in bounds else None for stage in stages]
            yield from (Constraint(name, *row[:-1], *span) for row, span in time.spans(rows))
            return
        if block is not None and time.blocks:
            name = f"{name} {time.blocks[block]}"  # it comes on top of a row for all blocks
        table = [
            [
                self._row(stage, each, *bounds[stage]) if stage in bounds and block in (None, each) else None
                for each in blocks
            ]
            for stage in stages
        ]
        for row, span, only in time.spans_by_block(table):
            if row.by_block:
                yield Constraint(name, *row[:-1], *span, only)
            elif only or len(blocks) == 1:
                yield Constraint(f"{name} in {only}" if only else name, *row[:-1], *span)
            else:  # the same row on storage in every block, each with its own penalty
                yield Constraint(name, *row._replace(penalty=row.penalty * len(blocks))[:-1], *span)

    def _row(self, stage: int, block: int | None, low: float | None, high: float | None) -> Row | None:
        if not self._active[stage, block or 0]:
            return None
        weights = {key: float(weight[stage, block or 0]) for key, weight in self._weights.items()}
        written, offset = weights.pop(ONE, 0.0), weights.pop(OFFSET, 0.0)
        moves_lower, moves_upper = self._operator != "<=", self._operator != ">="
        if (low is not None and not moves_lower) or (high is not None and not moves_upper):
            # The loads belong to one limit alone, so they cannot stay among the terms.
            written += float(self._loads[stage, block or 0])
            weights = {key: weight for key, weight in weights.items() if key.quantity != "demand"}
        if self._operator:
            low = (low or 0.0) if moves_lower else low
            high = (high or 0.0) if moves_upper else high
        lower = -np.inf if low is None else low - offset - written * moves_lower
        upper = np.inf if high is None else high - offset - written * moves_upper

        if any(weight and key.block not in (None, block) for key, weight in weights.items()):
            raise NotModelledError("a term for one block in the row of another")
        terms = [Term(weight, key.quantity, key.name) for key, weight in weights.items() if weight]
        by_block = not self._is_volume and any(term.quantity not in STOCKS for term in terms)
        is_total = self._is_volume
        if not terms:
            if lower - TOLERANCE <= 0 <= upper + TOLERANCE:
                return None
            if np.isinf(self._penalty):
                raise NotModelledError("a hard constraint that names nothing that can vary, and does not hold,")
            terms, is_total = [Term(0.0, "excess", self._any_region)], True  # only its penalty is left
        # Our penalty is for each hour in a row by block, and for each unit in any other.
        hours = self._time.hours[stage].sum() if block is None else self._time.hours[stage, block]
        penalty = float(self._penalty * hours ** (self._is_hourly - by_block))
        return Row(expression_of(terms), lower, upper, penalty, is_total, by_block)
