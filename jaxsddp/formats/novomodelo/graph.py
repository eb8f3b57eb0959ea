"""A graph whose nodes name given scenarios, such as the weeks and the closing fan of a DECOMP study."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

from jaxsddp.formats.novomodelo.records import Record

Chances = dict[int | None, float]  # by the id of a scenario, which is None for a node that draws its openings


def chances_by_stage(graph: Record, stage_places: Mapping[int, int]) -> list[Chances] | None:
    """The probability of each stage's scenarios, or None if it depends on the node before."""
    stage_of = {node["id"]: stage_places[node["stage_id"]] for node in graph["nodes"]}
    scenario_of = {node["id"]: node.get("scenario_id") for node in graph["nodes"]}
    following: dict[int, Chances] = {node: defaultdict(float) for node in stage_of}
    for edge in graph.get("transitions", []):
        source, target = edge["source_id"], edge["target_id"]
        if stage_of[target] != stage_of[source] + 1:
            return None
        if edge["probability"] > 0:
            following[source][scenario_of[target]] += edge["probability"]

    roots = [node for node, stage in stage_of.items() if stage == 0]
    if len(roots) != 1:
        return None
    by_stage = [{scenario_of[roots[0]]: 1.0}]
    for stage in range(len(stage_places) - 1):
        first, *others = (_normalised(following[node]) for node in stage_of if stage_of[node] == stage)
        if not (first and all(_are_alike(first, other) for other in others)):
            return None
        by_stage.append(first)
    return by_stage


def _normalised(chances: Chances) -> Chances:
    total = sum(chances.values())
    return {scenario: chance / total for scenario, chance in chances.items()}


def _are_alike(one: Chances, other: Chances) -> bool:
    return one.keys() == other.keys() and all(math.isclose(one[scenario], other[scenario]) for scenario in one)
