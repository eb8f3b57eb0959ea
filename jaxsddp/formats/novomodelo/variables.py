"""What each function in a generic constraint, such as `hydro_outflow(3)`, is in our quantities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from jaxsddp.formats.novomodelo.buses import Buses
from jaxsddp.formats.novomodelo.feeders import generation_at
from jaxsddp.formats.novomodelo.power import contract_name, line_links
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.waters import Waters
from jaxsddp.formats.novomodelo.waterways import diversion_name


class NotModelledError(Exception):
    """Its text names the part of an expression."""


class Key(NamedTuple):
    quantity: str
    name: str = ""
    block: int | None = None  # the one block that the term reads, in the rows of all
    is_volume: bool = False  # whether a flow is summed over the stage


Weight = ndarray | float
Linear = dict[Key, Weight]
ONE = Key("one")  # for a constant that is written out, which belongs to the side of its relation
OFFSET = Key("offset")  # for a constant within a term, such as a dead volume, which moves both limits

_FLOWS = {"turbined": "turbine", "spillage": "spill", "outflow": "outflow", "generation": "hydro"}
_STORAGES = {
    "storage": "storage",
    "storage_final": "storage",
    "storage_initial": "start_storage",
    "useful_volume_final": "storage",
    "useful_volume_initial": "start_storage",
}
_VOLUMES = {
    "hydro_outflow_volume": "hydro_outflow",
    "hydro_diversion_volume": "hydro_diversion",
    "pumping_volume": "pumping_flow",
}


def total(*parts: Linear) -> Linear:
    summed: Linear = {}
    for part in parts:
        for key, weight in part.items():
            summed[key] = summed.get(key, 0.0) + weight
    return summed


def scaled(linear: Linear, factor: Weight) -> Linear:
    return {key: weight * factor for key, weight in linear.items()}


class Variables:
    """A term for something that is not there has a weight of zero, since it still makes its row one by block."""

    def __init__(self, case: Registry, buses: Buses, waters: Waters) -> None:
        self._case, self._buses, self._waters = case, buses, waters
        self._links = line_links(case)

    def as_data(self, linear: Linear) -> Weight | None:
        """The value of an expression that holds only constants and loads, and None for any other."""
        if any(key != ONE and key.quantity != "demand" for key in linear):
            return None
        names, load = self._case.buses.names, self._buses.load
        return sum(weight * (1.0 if key == ONE else load[:, names.index(key.name)]) for key, weight in linear.items())

    def computed(self, tag: str, id: int) -> Weight:
        value = self._waters.productivity.parameter(tag, self._case.hydros.place[id])
        if np.isnan(value).any():
            raise NotModelledError(f"the computed parameter {tag}, which the data of the plant do not give,")
        return np.reshape(value, (-1, 1))

    def call(self, function: str, arguments: list[int], keywords: dict[str, int]) -> Linear:
        """`arguments` are an id and perhaps a block."""
        if function in ("line_flow", "line_exchange") and keywords.keys() == {"source_bus", "target_bus"}:
            return self._between(keywords["source_bus"], keywords["target_bus"], is_net=function == "line_exchange")
        if len(arguments) not in (1, 2) or keywords.keys() - {"bus"}:
            raise NotModelledError(f"{function}() with these arguments")
        id, *block = arguments
        if function in _VOLUMES:
            return {key._replace(is_volume=True): weight for key, weight in self._term(_VOLUMES[function], id).items()}
        linear = self._at_bus(function, id, keywords["bus"]) if keywords else self._term(function, id)
        return self._in_block(function, linear, block[0]) if block else linear

    def _at_bus(self, function: str, id: int, bus: int) -> Linear:
        """The part of a plant's term that falls to its unit groups at one bus."""
        plant = self._case.hydros.place[id]
        if not self._waters.turbines.feeds_several_buses[plant]:
            return self._term(function, id)
        if function != "hydro_generation":
            raise NotModelledError(f"{function}() at one of a plant's several buses")
        return {Key(quantity, name): weight for weight, quantity, name in generation_at(self._case, plant, bus)}

    def _in_block(self, function: str, linear: Linear, block: int) -> Linear:
        """Our constraints can name a storage only before the first block and after the last."""
        hours = self._case.timeline.hours
        if (value := self.as_data(linear)) is not None:
            return {ONE: np.broadcast_to(value, hours.shape)[:, [block]]}
        if function.removeprefix("hydro_") not in _STORAGES:
            return {key._replace(block=block): weight for key, weight in linear.items()}
        if block != (0 if function.endswith("_initial") else hours.shape[1] - 1):
            raise NotModelledError(f"{function}() between two blocks")
        return linear

    def _between(self, source: int, target: int, is_net: bool) -> Linear:
        ends = self._case.buses.name(source), self._case.buses.name(target)
        onward = [link for link in self._links if (link.source, link.target) == ends]
        if len(onward) != 1:
            raise NotModelledError(f"a flow between {ends[0]} and {ends[1]}, which {len(onward)} lines join,")
        back = [link for link in self._links if (link.target, link.source) == ends]
        flow: Linear = {Key("flow", onward[0].name): 1.0}
        if is_net:
            flow[Key("flow", back[0].name)] = -1.0
        return flow

    def _term(self, function: str, id: int) -> Linear:
        case = self._case
        kind, _, what = function.partition("_")
        match kind, what:
            case "hydro", _:
                return self._of_plant(what, case.hydros.place[id])
            case "line", "direct" | "reverse" | "exchange":
                direct, reverse = self._links[case.lines.place[id] :: len(case.lines.names)]
                senses = {"direct": {direct: 1.0}, "reverse": {reverse: 1.0}, "exchange": {direct: 1.0, reverse: -1.0}}
                return {Key("flow", link.name): weight for link, weight in senses[what].items()}
            case "thermal", "generation":
                return {Key("thermal", case.thermals.name(id)): 1.0}
            case "non", "controllable_generation":
                return {Key("renewable", case.sources.name(id)): 1.0}
            case "contract", "import" | "export":
                is_this_kind = case.contracts.records[case.contracts.place[id]]["type"] == what
                return {Key("thermal", contract_name(case.contracts.name(id))): float(is_this_kind)}
            case "pumping", "flow" | "power":
                consumption = case.pumps.records[case.pumps.place[id]]["consumption_mw_per_m3s"]
                return {Key("channel", case.pumps.name(id)): consumption if what == "power" else 1.0}
            case "bus", "deficit":
                return {Key(*term): 1.0 for term in self._buses.deficit_terms(case.buses.place[id])}
            case "bus", "excess":
                return {Key("excess", case.buses.name(id)): 1.0}
            case "bus", "load_value":
                return {Key("demand", case.buses.name(id)): float(self._buses.has_load[case.buses.place[id]])}
        raise NotModelledError(f"{function}()")

    def _of_plant(self, what: str, plant: int) -> Linear:
        waters, record, name = self._waters, self._case.hydros.records[plant], self._case.hydros.names[plant]
        if what in _FLOWS:  # an absent plant has none there, though ours spills what reaches it
            return {Key(_FLOWS[what], name): 1.0 * ~waters.absent[:, plant]}
        if what in _STORAGES:
            dead = record["reservoir"]["min_storage_hm3"] if what.startswith("useful") else 0.0
            if np.isnan(waters.fixed[plant]):
                return {Key(_STORAGES[what], name): 1.0, OFFSET: -dead}
            return {OFFSET: waters.fixed[plant] - dead}
        if what == "diversion":
            return {Key("channel", diversion_name(name)): float(bool(record.get("diversion")))}
        if what == "availability":
            return {ONE: (waters.turbines.availability() * waters.operating)[:, plant]}
        if what == "inflow":
            return self._arriving(plant, 1.0 * ~waters.absent[:, plant])
        raise NotModelledError(f"hydro_{what}()")

    def _arriving(self, plant: int, past_absent: Weight) -> Linear:
        """A plant's own inflow, with what is released or diverted to it.

        `past_absent` is 1 in the stages in which that includes all that arrives at the absent plants just above it.
        """
        hydros = self._case.hydros
        id = hydros.records[plant]["id"]
        parts: list[Linear] = [{Key("inflow", hydros.names[plant]): 1.0}]
        is_delayed = False
        for other, record in enumerate(hydros.records):
            if record.part("diversion").get("downstream_id") == id:
                parts.append(self._of_plant("diversion", other))
            if record.get("downstream_id") == id and other not in self._case.below(plant):
                parts.append(scaled(self._of_plant("outflow", other), self._prompt_share(other)))
                is_delayed |= bool(self._waters.travel["travel_hours"][:, other].any())
                if np.any(passing := past_absent * self._waters.absent[:, other]):
                    parts.append(scaled(self._arriving(other, 1.0), passing))
        return total(*parts, {Key("transit", hydros.names[plant]): float(is_delayed)})

    def _prompt_share(self, plant: int) -> Weight:
        """How much of a plant's release arrives below within the stage."""
        hours = self._case.timeline.hours.sum(axis=1, keepdims=True)
        return (1 - self._waters.travel["travel_hours"][:, plant, :1] / hours).clip(0)
