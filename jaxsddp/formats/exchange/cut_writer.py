"""Writing SDDP.jl's cut files, as `cut_files` describes them."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.cut_files import RISK_AND_DISCOUNT, VERSION, labelled, risk_meets_discount
from jaxsddp.formats.exchange.json_files import as_path, parse_json, write_json
from jaxsddp.formats.exchange.plain_stages import plain
from jaxsddp.formats.exchange.stochoptformat import Graph
from jaxsddp.formats.exchange.stochoptformat_writer import stochoptformat_document
from jaxsddp.formats.exchange.written_graph import Node, WrittenGraph, written_graph
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Problem
from jaxsddp.risk import Custom
from jaxsddp.risk.measures import parts
from jaxsddp.sddp.result import as_policy
from jaxsddp.training.warm_start import fingerprints, measure_digests

_MOST_NUMBERS = 3_000_000  # in the cuts of split nodes: a file of about 150 MB


def write_cuts(policy: Policy, path: str | Path, *, overwrite: bool = False, split: bool | None = None) -> None:
    """Write a policy's cuts, for the nodes and states of the problem's own file or of `write_stochoptformat`.

    `split` is as for that function. Without it, each node's cuts are written once, whatever its coefficients.
    """
    policy, path = as_policy(policy), as_path(path)
    problem = plain(policy.problem)
    if policy.incumbent is not None:
        warnings.warn(
            "a cut file cannot hold the first stage at its incumbent, so train on before using it", stacklevel=2
        )
    # SDDP.jl reads the random coefficients of MSPFormat as they are.
    graph = written_graph(problem, False if split is None and _is_mspformat(problem) else split)
    nodes = graph.nodes
    if split is None and sum(_numbers(policy, node) for node in nodes) > _MOST_NUMBERS:
        nodes = [node for node in nodes if "/" not in node.suffix]
    futures = _futures(policy, problem, graph)
    write_json([_entry(policy, problem, node, futures(node)) for node in nodes], path, overwrite)

    notes = {
        "SDDP.jl has no feasibility cuts, so it will ignore those in this file": any(
            cuts.feasibility.any() for each in policy.cuts[1:] for cuts in each
        ),
        f"{RISK_AND_DISCOUNT}. There these cuts give our policy, but do not train on from them": (
            risk_meets_discount(graph, policy.risk)
        ),
        "of the nodes that share a cost-to-go, such as 2, 2/2 and 2/3, only the first has the cuts, to keep the file "
        "small; --split writes them for all": len(nodes) < len(graph.nodes),
    }
    for note, applies in notes.items():
        if applies:
            warnings.warn(f"{path}: {note}", stacklevel=2)


def _is_mspformat(problem: Problem) -> bool:
    """Whether it has the names of a stagewise independent lattice, whose stages count from zero."""
    return all(stage.nodes == (str(number),) for number, stage in enumerate(problem.stages))


def _numbers(policy: Policy, node: Node) -> int:
    return policy.cuts[node.stage + 1][node.index].slope.size if node.edges else 0


def _futures(policy: Policy, problem: Problem, graph: WrittenGraph) -> Callable[[Node], list[str]]:
    """A node's fingerprints: in the policy's problem, and in that problem as read back from StochOptFormat."""
    own = fingerprints(policy.problem, policy.risk, policy.robust)
    read_back: dict[tuple[str, int | None], set[str]] = defaultdict(set)
    # A cycle may come back with more stages, which changes nothing unless the measure goes by stage.
    by_stage = policy.risk.differs_by_stage
    with contextlib.suppress(InputError):
        twin = Graph(parse_json(json.dumps(stochoptformat_document(problem, graph)).encode(), "")).problem()
        if not by_stage or measure_digests(twin, policy.risk) == measure_digests(policy.problem, policy.risk):
            keys = fingerprints(twin, policy.risk, policy.robust)
            for name, place in labelled(twin):
                if place.source < len(keys):
                    read_back[name, place.source if by_stage else None].add(keys[place.source][place.node])

    def of(node: Node) -> list[str]:
        source = node.stage + 1
        return sorted({own[source][node.index], *read_back[node.name, source if by_stage else None]})

    return lambda node: of(node) if node.edges else []


def _entry(policy: Policy, problem: Problem, node: Node, futures: list[str]) -> dict[str, Any]:
    names = problem.states
    cuts = policy.cuts[node.stage + 1][node.index] if node.edges else Cuts.none(len(names))
    return {
        "node": node.name,
        "single_cuts": _listed(cuts.take(~cuts.feasibility), names, node.discount),
        **_multi(policy, problem, node),
        "jaxsddp": {
            "version": VERSION,
            "futures": futures,
            "feasibility_cuts": _listed(cuts.take(cuts.feasibility), names),
        },
    }


def _listed(cuts: Cuts, names: Sequence[str], factor: float = 1.0) -> list[dict[str, Any]]:
    """No `state` is written: it then counts as zero, and SDDP.jl does not prune the cut for being low there."""
    return [
        {"intercept": intercept, "coefficients": dict(zip(names, slope, strict=True))}
        for intercept, slope in zip((factor * cuts.intercept).tolist(), (factor * cuts.slope).tolist(), strict=True)
    ]


def _multi(policy: Policy, problem: Problem, node: Node) -> dict[str, Any]:
    """The cuts of each opening, where SDDP.jl is sure to number the openings as we do.

    It orders several successors as its hash table does, and a lattice's nodes by names that a problem does not keep.
    """
    is_custom = any(isinstance(part, Custom) for part in parts(policy.risk))
    if policy.opening_cuts and len(node.edges) == 1 and not (is_custom or _is_mspformat(problem)):
        [following], by_opening = node.edges, policy.opening_cuts[node.stage + 1]
        if len(following.openings) == len(by_opening) and all(len(each.intercept) for each in by_opening):
            cuts = [
                cut | {"realization": number}
                for number, each in enumerate(by_opening, 1)
                for cut in _listed(each.take(~each.feasibility), problem.states)
            ]
            return {"multi_cuts": cuts, "risk_set_cuts": [(node.discount * following.chances).tolist()]}
    return {"multi_cuts": [], "risk_set_cuts": []}
