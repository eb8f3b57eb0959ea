"""SDDP.jl's cut files, and how to read them.

There a node's cuts bound what follows the node, with its discount included. Two additions, which SDDP.jl ignores,
make the file safe to read back: each node's feasibility cuts, and a fingerprint of the future that its cuts bound.
"""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import Json, as_path, read_json
from jaxsddp.formats.exchange.plain_stages import plain, state_names
from jaxsddp.formats.exchange.stochoptformat import SHARED
from jaxsddp.formats.exchange.written_graph import WrittenGraph, written_graph
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.validation import LARGEST, check
from jaxsddp.risk import Expectation, RiskMeasure
from jaxsddp.risk.axioms import as_measure
from jaxsddp.training.warm_start import Robust, fingerprints

VERSION = 2  # of the additions. In version 1, fingerprints digested even a large matrix as a dense one
RISK_AND_DISCOUNT = (
    "SDDP.jl does not discount the tail of a risk measure, so with a discount it solves another problem than jaxsddp"
)


class Place(NamedTuple):
    source: int  # its cuts are `Policy.cuts[source][node]`, if the problem goes on after it
    node: int
    discount: float


def read_cuts(path: str | Path, problem: Problem, risk: RiskMeasure | None = None, robust: Robust = None) -> Policy:
    """A policy for `problem` from a cut file. Multi-cuts are averaged into single cuts at their states.

    Cuts that `write_cuts` made for another future or another risk measure are refused. Cuts from elsewhere
    do not say what they were made for, so they are taken on trust, with a warning.
    """
    check(problem)
    if not isinstance(robust, Robust):
        raise InputError(f"robust must be an Ellipsoid or a FiniteSet, not {robust!r:.80}")
    risk, names = as_measure(risk), state_names(problem)

    @cache
    def keys(version: int) -> list[list[str]]:
        return fingerprints(problem, risk, robust, dense=version == 1)

    graph = written_graph(plain(problem), split=False)
    by_name = _by_name(problem, graph)

    found: list[list[list[ndarray]]] = [[[] for _ in each] for each in keys(VERSION)]
    on_trust = False
    document = read_json(as_path(path))
    if not isinstance(document.value, list):
        document.fail("is not a cut file, which is a list with an entry for each node")
    for entry in document:
        rows = _rows(entry, names, problem.sign)
        if not len(rows):
            continue
        on_trust |= "jaxsddp" not in entry
        for place in _targets(entry, by_name, keys(_version(entry))):
            if place.discount > 0:
                undiscounted = rows / np.where(rows[:, :1] == 0, place.discount, 1.0)
                found[place.source][place.node].append(undiscounted)
    if on_trust and risk_meets_discount(graph, risk):
        raise InputError(
            f"{path}: {RISK_AND_DISCOUNT}, so its cuts give no bound here. Train without them, or under the expectation"
        )
    if on_trust:
        warnings.warn(
            f"{path}: the bound is valid only if these cuts were made for this problem and risk", stacklevel=2
        )
    return Policy(
        problem, risk, tuple(tuple(_cuts(parts, len(names)) for parts in each) for each in found), robust=robust
    )


def risk_meets_discount(graph: WrittenGraph, risk: RiskMeasure) -> bool:
    return not isinstance(risk, Expectation) and any(node.edges and node.discount != 1 for node in graph.nodes)


def labelled(problem: Problem) -> Iterator[tuple[str, Place]]:
    """The problem's own names for its nodes, where a node has one discount."""
    for number, stage in enumerate(problem.stages):
        for index, name in enumerate(stage.nodes):
            discounts = np.unique(np.broadcast_to(stage.objective.discount, stage.openings)[stage.node == index])
            for label in dict.fromkeys(name.split(SHARED)) if len(discounts) == 1 else ():
                yield label, Place(number + 1, index, float(discounts[0]))


def _by_name(problem: Problem, graph: WrittenGraph) -> dict[str, list[Place]]:
    """The names as written, and else the problem's own, with or without their stage."""
    written, own = defaultdict(list), defaultdict(list)
    for node in graph.nodes:
        written[node.name].append(Place(node.stage + 1, node.index, node.discount))
    for label, place in labelled(problem):
        own[label].append(place)
        own[f"{label}@{place.source}"].append(place)
    return dict(own | written)


def _version(entry: Json) -> int:
    if "jaxsddp" not in entry:
        return VERSION
    version = entry["jaxsddp"]["version"]
    if not 1 <= version.count() <= VERSION:
        version.fail(f"unknown version: this jaxsddp reads 1 to {VERSION}")
    return version.count()


def _targets(entry: Json, by_name: dict[str, list[Place]], keys: list[list[str]]) -> list[Place]:
    name = entry["node"]
    places = by_name.get(name.text()) or by_name.get(re.sub(r"/\d+$", "", name.value))
    if not places:
        name.fail(f"the problem has no node {name.value!r:.60}; its first is {next(iter(by_name))!r}")
    places = [place for place in places if place.source < len(keys)]
    if not places:
        name.fail(f"node {name.value!r:.60} has cuts, but nothing follows it in this problem")
    if "jaxsddp" not in entry:
        return places
    made_for = {key.text() for key in entry["jaxsddp"]["futures"]}
    return [place for place in places if keys[place.source][place.node] in made_for] or name.fail(
        f"the cuts of node {name.value!r:.60} do not hold for this problem: "
        "they were made for other later stages, another risk measure or other robust right-hand sides"
    )


def _rows(entry: Json, names: list[str], sign: float) -> Float[ndarray, "cut width"]:
    """A node's cuts, each as (whether it is a feasibility cut, intercept, *slope)."""
    single = _planes(list(entry.get("single_cuts", [])), names)[0]
    feasibility = _planes(list(entry.get("jaxsddp", {}).get("feasibility_cuts", [])), names)[0]
    # Our own files hold the average of every round of multi-cuts among their single cuts.
    averaged = single[:0] if "jaxsddp" in entry else _averaged(entry, names, sign)
    planes = np.vstack([single, averaged, feasibility])
    if not (np.abs(planes) < LARGEST).all():
        entry.fail("a cut has a number of 1e20 or more")
    return np.column_stack([np.arange(len(planes)) >= len(planes) - len(feasibility), planes])


def _planes(cuts: list[Json], names: list[str]) -> tuple[Float[ndarray, "cut width"], Float[ndarray, "cut width"]]:
    """Each cut as (intercept at zero, *slope), and its state as (1, *state)."""
    position = {name: index for index, name in enumerate(names, 1)}
    planes, points = np.zeros((2, len(cuts), 1 + len(names)))
    for plane, point, cut in zip(planes, points, cuts, strict=True):
        for target, values in ((plane, cut["coefficients"]), (point, cut.get("state", {}))):
            for name, value in values.items():
                target[position.get(name) or value.fail("the problem has no such state")] = value.number()
        with np.errstate(all="ignore"):
            plane[0], point[0] = cut["intercept"].number() - plane @ point, 1.0
    return planes, points


def _averaged(entry: Json, names: list[str], sign: float) -> Float[ndarray, "cut width"]:
    """At each state that the multi-cuts name, the best cut of each realization under the best weights."""
    cuts, given = list(entry.get("multi_cuts", [])), entry.get("risk_set_cuts", [])
    planes, points = _planes(cuts, names)
    if not cuts:
        return planes
    sets = [[weight.probability() for weight in weights] for weights in given]
    realization = np.array([cut["realization"].count() for cut in cuts], dtype=float)
    if {len(weights) for weights in sets} != {realization.max()} or realization.min() < 1:
        given.fail("multi-cuts need lists of weights, each with one weight for every realization, counted from 1")
    groups = [planes[realization == number] for number in range(1, len(sets[0]) + 1)]
    if not all(map(len, groups)):
        entry["multi_cuts"].fail("some realizations have no cut")
    weights, averages = np.array(sets), []
    with np.errstate(all="ignore"):
        for point in np.unique(points, axis=0):
            best = np.array([group[np.argmax(sign * (group @ point))] for group in groups])
            averages.append(weights[np.argmax(sign * (weights @ (best @ point)))] @ best)
    return np.array(averages)


def _cuts(parts: list[ndarray], states: int) -> Cuts:
    if not parts:
        return Cuts.none(states)
    rows = np.vstack(parts)
    rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    return Cuts(rows[:, 1], rows[:, 2:], rows[:, 0] > 0)
