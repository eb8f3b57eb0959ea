"""Cuts in Novomodelo's policy folders, which that program's own package reads and writes.

Its pool t holds the cuts on the cost after stage t, in the money of stage t + 1. A slot says what a coefficient is on:
a plant's storage, a plant's inflow some seasons ago, or a thermal plant's commitment for a later stage.

Where inflows stop at zero, that program's lags hold an inflow as it was before, and ours as it is after. So a cut that
passes between the two moves by its slope times the mean difference. With one opening a stage, that is exact.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.novomodelo.hydrology import with_more_lags
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import Entities
from jaxsddp.hydro import Case, EndCuts
from jaxsddp.hydro.equipment.transit import Transit
from jaxsddp.hydro.handover import ended_by, without_noise
from jaxsddp.hydro.lags import Lags
from jaxsddp.hydro.openings import has_given_noise
from jaxsddp.inflows import Additive, Truncated
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.presolve.lower_bounds import proven_lower_bounds

STORAGE, LAG, COMMITMENT, TRANSIT = 0, 1, 2, 3  # the kinds of slot
CYCLES = {"monthly": 0, "weekly": 1}
MANIFEST = "manifest.bin"


def policy_folder(path: Path) -> Path | None:
    """The path itself if it holds a policy, or the policy in it if it is the output of a run."""
    return next((folder for folder in (path, path / "policy") if (folder / MANIFEST).is_file()), None)


def _package() -> ModuleType:
    try:
        import novomodelo
    except ImportError:
        advice = "install it with `pip install 'jaxsddp[newave]'`, on Python 3.12 or later"
        raise InputError(f"Novomodelo's policies are read and written by novomodelo-python; {advice}") from None
    return novomodelo


def _stamp(day: dt.date) -> int:
    return 10_000 * day.year + 100 * day.month + day.day


def _lag_state(site: str, lag: int) -> str:
    """That program counts the lags from 1, for the inflow of the stage that has just ended."""
    return f"inflow[{site},lag {lag - 1}]" if lag > 1 else f"inflow[{site}]"


def _raised_lags(case: Case, openings: Sequence[int]) -> list[dict[str, float]]:
    """After each stage of a tree with these openings, by how much our lags lie above that program's, by state."""
    model, lags = case.inflows, Lags(case)
    if not (isinstance(model, Truncated) and has_given_noise(case, openings)) or lags.is_split:
        return [{}] * len(openings)
    names = [f"inflow[{label}]" for label in model.labels]
    raised = model.raised(case.season(0), case.noise[: len(openings)], lags.initial)
    return [dict(zip(names, row, strict=True)) for row in raised.tolist()]


def _moved(cuts: EndCuts, by: Mapping[str, float], sign: float) -> EndCuts:
    """The same cuts, for states that are lower by these amounts, or with a negative sign higher."""
    shift = np.array([by.get(state, 0.0) for state in cuts.states])
    return replace(cuts, intercept=cuts.intercept + sign * cuts.slope @ shift)


def with_boundary(case: Case, source: Registry, path: Path, *, strict: bool = False) -> Case:
    """The case, with the cuts of the pool that prices the day on which it ends in place of its end values."""
    pool = _pool_on(path, source.timeline.ends[case.stages - 1])
    cuts = [cut for cut in pool["cuts"] if cut["is_active"]]
    slots, scale = pool["entity_manifest"], pool["cost_scale_factor"]
    # The first cut is that program's floor of zero under the cost-to-go.
    intercept = scale * np.array([0.0, *(cut["intercept"] for cut in cuts)])
    slope = scale * np.array([[0.0] * len(slots), *(cut["coefficients"] for cut in cuts)])
    slope = without_noise(slope)
    lakes, states, depth = {lake.name for lake in case.system.reservoirs}, {}, 1
    for slot, column in zip(slots, slope.T, strict=True):
        kind, id = slot["entity_type"], slot["entity_id"]
        name = source.hydros.name(id) if kind in (STORAGE, LAG) and id in source.hydros.place else None
        if name is None:
            if column.any():
                _drop(source, path, strict, "commitments" if kind == COMMITMENT else "water that this case lacks")
        elif kind == STORAGE and name in lakes:
            states[f"storage[{name}]"] = column
        elif kind == STORAGE:
            intercept += column * source.storage[id]  # which cannot vary
        elif column.any():
            states[_lag_state(name, slot["subindex"])] = column
            depth = max(depth, slot["subindex"])
    states |= _in_transit(case, source, path, slots, slope)
    if unpriced := sorted(name for name in lakes if f"storage[{name}]" not in states):
        raise InputError(f"{path}: has no value for the storage of {unpriced[0]}; is it for another system?")
    if any(name.startswith("inflow[") for name in states):
        case = with_more_lags(case, source, depth)
    slopes = np.transpose(list(states.values())).reshape(len(intercept), len(states))
    theirs = EndCuts(tuple(states), intercept, slopes)
    raised = _raised_lags(ended_by(case, theirs), case.openings_by_stage)
    return ended_by(case, _moved(theirs, raised[-1], sign=-1))


def _in_transit(
    case: Case, source: Registry, path: Path, slots: list[dict[str, Any]], slope: ndarray
) -> dict[str, ndarray]:
    """Water on its way to a plant is worth what it would be there, since the policy knows of no travel times."""
    transit = Transit(case)
    if transit.plants and any(slot["entity_type"] == TRANSIT for slot in slots):
        raise InputError(f"{path}: a policy with travel times as the end of a study that has them is not modelled")
    stored = {
        source.hydros.name(slot["entity_id"]): column
        for slot, column in zip(slots, slope.T, strict=True)
        if slot["entity_type"] == STORAGE and slot["entity_id"] in source.hydros.place
    }
    places = zip(transit.labels, transit.places, strict=True)
    return {f"transit[{label}]": stored[node] for label, (node, _) in places if node in stored}


def _drop(source: Registry, path: Path, strict: bool, what: str) -> None:
    if strict:
        raise InputError(f"{path}: prices {what} after the study, and policy.boundary.strict forbids dropping that")
    source.folder.warn("config.json", f"{path} prices {what} after the study, which count as zero, as in that program")


def _pool_on(path: Path, day: dt.date) -> dict[str, Any]:
    if (folder := policy_folder(path)) is None:
        raise InputError(f"{path}: holds no policy of Novomodelo, which would have a {MANIFEST}")
    novomodelo = _package()
    try:
        pools = novomodelo.results.load_policy(folder.resolve().parent, folder.resolve().name)["stage_cuts"]
    except (OSError, ValueError, novomodelo.errors.NovomodeloError) as error:
        raise InputError(f"{folder}: Novomodelo cannot read this policy: {error}") from None
    priced = [pool for pool in pools if any(cut["is_active"] for cut in pool["cuts"])]
    found = [pool for pool in priced if pool["priced_state_date"] == _stamp(day)]
    if len(found) == 1:
        return found[0]
    days = [
        f"{stamp // 10_000}-{stamp // 100 % 100:02}-{stamp % 100:02}"
        for p in priced
        if (stamp := p["priced_state_date"]) > 0
    ]
    known = f"its cuts are for {min(days)} to {max(days)}" if days else "it has no cuts with a date"
    raise InputError(
        f"{folder}: has {'several pools' if found else 'no cuts'} for {day}, when this study ends; {known}"
    )


class Slot(NamedTuple):
    fields: dict[str, Any]
    state: str  # its name in our problem, which may not have it
    prepaid: float = 0.0  # what we pay later for a unit of the state, and that program has paid already


class PolicyWriter:
    """Writes a policy for `case` with the ids, and in the order of states, of the Novomodelo case `target`."""

    def __init__(self, policy: Policy, case: Case, target: Registry) -> None:
        self._policy, self._target, self._time = policy, target, target.timeline
        self._stages = len(policy.problem.stages)
        if policy.problem.variant or policy.problem.cycle:
            what = policy.problem.variant or "a cycle"
            raise InputError(f"the run was trained with {what}, and Novomodelo's policies cannot hold that")
        dates = [[each.date(stage) for stage in range(self._stages)] for each in (case, self._time.frame)]
        if dates[0] != dates[1] or self._stages > len(self._time.stages) or not case.units.physical:
            ours, theirs = f"{dates[0][0]} to {dates[0][-1]}", self._time.frame
            raise InputError(
                f"{target.folder.path}: is not the case of this run. It goes from {theirs.date(0)} to "
                f"{theirs.date(theirs.stages - 1)} in hm3, and the run from {ours} in {case.units.water}"
            )
        self._case, self._least = replace(case, stages=self._stages), proven_lower_bounds(policy.problem)
        if Lags(self._case).is_split or Transit(self._case).plants:
            raise InputError("a policy with travel times, or with weeks that look back by months, cannot be written")
        on_inflows = case.end_cuts and any(state.startswith("inflow[") for state in case.end_cuts.states)
        self._lags = case.inflows.order if case.inflows.has_memory or on_inflows else 0
        self._raised = _raised_lags(self._case, [stage.openings for stage in policy.problem.stages])

    def write(self, folder: Path, bound: float, iterations: int) -> None:
        novomodelo = _package()
        pools = [self._pool(stage) for stage in range(self._stages)]
        producer = {"completed_iterations": iterations, "max_iterations": iterations, "final_lower_bound": bound}
        metadata = {
            "created_at": dt.datetime.now(dt.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "num_stages": self._stages,
            "producer": producer | {"forward_passes": 1, "warm_start_cuts": 0, "rng_seed": 0},
            **self._graph(),
            **self._seasons(),
        }
        try:
            novomodelo.write_policy_checkpoint(folder, pools, metadata)
        except (OSError, ValueError, novomodelo.errors.NovomodeloError) as error:
            raise InputError(f"{folder}: Novomodelo cannot write a policy here: {error}") from None

    def _graph(self) -> dict[str, Any]:
        ids = self._time.ids.tolist()
        nodes = [{"id": stage, "stage_id": ids[stage], "pool_id": stage} for stage in range(self._stages)]
        edges = [{"source_id": stage - 1, "target_id": stage, "probability": 1.0} for stage in range(1, self._stages)]
        return {"graph_manifest": {"n_pools": self._stages, "nodes": nodes, "edges": edges}}

    def _seasons(self) -> dict[str, Any]:
        """The order of each plant's autoregression in each season, which a study that loads the policy compares."""
        model, hydros = self._case.inflows, self._target.hydros
        if self._time.cycle not in CYCLES:
            return {}
        used = (
            model.coefficients != 0 if isinstance(model, Additive) else np.zeros((model.seasons, 1, len(model.names)))
        )
        orders = (used.reshape(*used.shape[:3], -1).any(axis=3) * np.arange(1, used.shape[1] + 1)[:, None]).max(axis=1)
        by_site = dict(zip(model.names, orders.T.tolist(), strict=True))
        plants = [{"hydro_id": id, "orders": by_site.get(hydros.name(id), [0] * model.seasons)} for id in hydros.place]
        manifest = {"cycle_code": CYCLES[self._time.cycle], "n_seasons": model.seasons, "hydro_orders": plants}
        return {"season_manifest": manifest}

    def _cuts_after(self, stage: int) -> EndCuts:
        problem = self._policy.problem
        if stage == self._stages - 1:
            if self._case.system.end_values or any(plant.end_value for plant in self._case.system.hydro):
                raise InputError("the run has end values, which Novomodelo's policies hold only as cuts")
            return self._case.end_cuts or EndCuts((), np.zeros(0), np.zeros((0, 0)))
        cuts = self._policy.cuts[stage + 1][0]
        if cuts.feasibility.any():
            raise InputError(f"the run has feasibility cuts in stage {stage + 2}, and Novomodelo has no such cuts")
        if np.isfinite(least := self._least[stage + 1]):  # our stages know this bound without a cut
            cuts = cuts.joined(Cuts(np.array([least]), np.zeros((1, cuts.slope.shape[1])), np.zeros(1, bool)))
        return EndCuts(problem.states + problem.exogenous_states, cuts.intercept, cuts.slope)

    def _pool(self, stage: int) -> dict[str, Any]:
        cuts = _moved(self._cuts_after(stage), self._raised[stage], sign=1)
        slots = self._slots(stage)
        columns = dict(zip(cuts.states, cuts.slope.T, strict=True))
        absent = np.zeros(len(cuts.intercept))
        slope = np.transpose([columns.pop(slot.state, absent) - slot.prepaid for slot in slots])
        for state in (state for state, column in columns.items() if column.any() and not self._is_zero(state, stage)):
            raise InputError(f"{self._target.folder.path}: has no state for the run's {state}; is it the run's case?")
        records = [
            {"slot_index": number, "iteration": 1, "forward_pass_index": number, "is_active": True}
            | {"intercept": intercept, "coefficients": row}
            for number, (intercept, row) in enumerate(zip(cuts.intercept.tolist(), slope.tolist(), strict=False))
        ]
        return {
            "stage_id": stage,
            "node_id": stage,
            "graph_stage_id": int(self._time.ids[stage]),
            "priced_state_date": _stamp(self._time.ends[stage]),
            "state_dimension": len(slots),
            "entity_manifest": [slot.fields for slot in slots],
            "cost_scale_factor": 1.0,
            "capacity": len(records),
            "cuts": records,
        }

    def _is_zero(self, state: str, stage: int) -> bool:
        """Whether it is a commitment for after the study, which nothing values and so nobody makes."""
        is_valued = self._case.end_cuts and any(name.startswith("commitment[") for name in self._case.end_cuts.states)
        ahead = int(state[:-1].rpartition(",")[2]) if state.startswith("commitment[") else 0
        return bool(ahead) and stage + ahead >= self._stages and not is_valued

    def _slots(self, stage: int) -> list[Slot]:
        hydros = self._target.hydros
        plants = [(id, hydros.name(id)) for id in _by_age(hydros)]
        storages = [Slot(_fields(STORAGE, id, 0), f"storage[{name}]") for id, name in plants]
        lags = [
            Slot(_fields(LAG, id, lag) | self._lag_date(stage, lag), _lag_state(name, lag))
            for lag in range(1, self._lags + 1)
            for id, name in plants
        ]
        return storages + lags + self._commitments(stage)

    def _lag_date(self, stage: int, lag: int) -> dict[str, int]:
        """A study that loads the policy checks these dates, where they are given."""
        if self._time.cycle != "monthly" or self._time.frame.calendar.days:
            return {}
        start = self._time.starts[stage]
        year, month = divmod(12 * start.year + start.month - lag, 12)
        return {"reference_date": _stamp(dt.date(year, month + 1, 1))}

    def _commitments(self, stage: int) -> list[Slot]:
        """A ring as long as the longest lead, in which the commitment for stage m has the place m modulo that."""
        thermals = self._target.thermals
        leads = dict(zip(thermals.place, thermals.each("anticipated_config", "lead_stages", default=0), strict=True))
        length, slots = max(leads.values(), default=0), []
        for place in range(length):
            ahead = (place - stage - 1) % length + 1
            for id in (id for id in _by_age(thermals) if leads[id]):
                fields, delivery, name = _fields(COMMITMENT, id, place), stage + ahead, thermals.name(id)
                if ahead > leads[id] or delivery >= self._stages:
                    slots.append(Slot(fields, ""))
                    continue
                days = {"interval_start": self._time.starts[delivery], "interval_end": self._time.ends[delivery]}
                fields |= {end: _stamp(day) for end, day in days.items()}
                slots.append(Slot(fields, f"commitment[{name},{ahead}]", self._fuel(name, delivery, stage + 1)))
        return slots

    def _fuel(self, plant: str, delivery: int, stage: int) -> float:
        """What a MW throughout the stage of delivery costs, in the money of an earlier stage."""
        case = self._case
        names = [each.name for each in case.system.thermal]
        if plant not in names:
            raise InputError(f"{self._target.folder.path}: has the plant {plant}, which the run lacks")
        cost = (
            case.timetable.of("thermal", "cost")[delivery, names.index(plant)] @ case.timetable.energy_weights[delivery]
        )
        discounts = case.discounts(delivery + 1)
        return float(cost * discounts[delivery] / discounts[stage])


def _by_age(entities: Entities) -> list[int]:
    """The ids in that program's order: by the date on which each began to operate."""
    return [record["id"] for record in sorted(entities.records, key=lambda each: str(each["operational_start_date"]))]


def _fields(kind: int, id: int, subindex: int) -> dict[str, Any]:
    return {"entity_type": kind, "entity_id": id, "subindex": subindex, "was_active": True}
