"""A multistage problem from PyPSA's networks: snapshots are cut into stages, and weather years are the openings."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inflows import InflowModel
from jaxsddp.inputs import instance, whole
from jaxsddp.interop.extras import require
from jaxsddp.interop.networks.cutting import Cutting
from jaxsddp.interop.networks.memory import InflowMemory
from jaxsddp.interop.networks.years import Element, Year, years_of
from jaxsddp.model.arguments import numbers, unrounded
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.stage_arrays import StageArrays, build_stage
from jaxsddp.model.validation import check

PLANNING_NODE = "planning"
INFLOW_OPENINGS = 20


def from_pypsa(
    networks: Any,
    stages: int | str | Sequence[int],
    *,
    probabilities: Sequence[float] | None = None,
    inflows: InflowModel | None = None,
    openings: int | None = None,
    seed: int = 0,
    drop_coupling: bool = False,
    extra_functionality: Callable[[Any, Any], None] | None = None,
    **options: Any,
) -> Problem:
    """A problem in which each stage of a network's snapshots meets the weather of one of several years.

    Args:
        networks: One `pypsa.Network`, whose scenarios are the weather years if it has any. Or a list of networks, or
            a mapping from names to networks, one for each year. They must have equally many snapshots.
        stages: The number of equal stages, a list of how many snapshots each has, or "month" for calendar months.
        probabilities: The chance of each network in the list. By default they are equally likely.
        inflows: An inflow model whose sites are storage units. It replaces their inflows, and gives them memory.
        openings: With an inflow model, how many of its draws each stage has. The default is 20, or one for each year.
        seed: The seed of those draws.
        drop_coupling: Whether to drop ramps, commitment and the like where they cross from one stage to the next.
            By default they are refused.
        extra_functionality: A function of the network and its snapshots that adds to the model, as in `optimize`.
        **options: Further arguments of PyPSA's `create_model`, such as `transmission_losses`.

    Returns:
        The problem. If there are capacities or cyclic levels to decide, a planning stage comes before the others.
    """
    named = _named(networks)
    edges = _edges(next(iter(named.values())).snapshots, stages)
    if openings is not None and inflows is None:
        raise InputError("the openings of a network are its weather years, so `openings` needs an inflow model")
    memory = None if inflows is None else InflowMemory(inflows, list(named.values()), edges)
    years: list[Year] = []
    for (name, network), chance in zip(named.items(), _chances(probabilities, len(named)), strict=True):
        with memory.unit_inflows(network) if memory else contextlib.nullcontext():
            years += years_of(network, name, chance, extra_functionality, options) if chance > 0 else []
    cutting = Cutting(years, edges)
    _report_dropped(cutting.dropped, drop_coupling)

    # With an inflow model, its draws take the weather years in turn.
    count = max(len(years), INFLOW_OPENINGS if memory else 0)
    count = count if openings is None else whole(openings, "the openings, one or more for each year,", len(years))
    year_of = np.arange(count) % len(years)
    chances = (np.array([year.probability for year in years]) / np.bincount(year_of))[year_of]
    rng = np.random.default_rng(whole(seed, "the seed"))

    def built(parts: list[StageArrays], chances: ndarray, node: str) -> Stage:
        only_node = np.zeros(len(parts), int)
        return build_stage(parts, list(cutting.states), probabilities=chances, node=only_node, nodes=(node,))

    line = []
    if cutting.planning:
        planning = built([cutting.planning], np.ones(1), PLANNING_NODE)
        line.append(memory.before_any_inflow(planning) if memory else planning)
    for number in range(len(edges) - 1):
        parts = cutting.operation(number)
        stage = built(
            [parts[year] for year in year_of], chances, f"snapshots {edges[number] + 1} to {edges[number + 1]}"
        )
        line.append(memory.with_inflows(stage, number, rng) if memory else stage)
    problem = Problem(
        stages=tuple(line),
        states=tuple(cutting.states),
        initial=np.zeros(len(cutting.states)),  # the first levels are in PyPSA's own rows
        exogenous_states=memory.names if memory else (),
        exogenous_initial=memory.initial if memory else np.zeros(0),
        name=next(iter(named.values())).name,
    )
    check(problem)
    return problem


def _named(given: Any) -> dict[str, Any]:
    """The networks by the names that messages give them."""
    pypsa = require("pypsa")
    if isinstance(given, pypsa.NetworkCollection):
        given = list(given.networks)
    if not isinstance(given, Mapping):
        given = dict(enumerate(given if isinstance(given, list | tuple) else [given], 1))
    named = {str(name): instance(each, pypsa.Network, "each year", "a pypsa.Network") for name, each in given.items()}
    if not named:
        raise InputError("give at least one network")
    first = next(iter(named))
    for name, network in named.items():
        if network.has_periods:
            raise InputError("the network has investment periods, and only a network of one period is read")
        if network.has_risk_preference:
            raise InputError("the network has a risk preference; remove it, and give training a measure such as AV@R")
        if len(network.snapshots) != len(named[first].snapshots):
            raise InputError(
                f"the year {name!r} has {len(network.snapshots)} snapshots, and the year {first!r} has "
                f"{len(named[first].snapshots)}; give all the same number, for example by leaving out 29 February"
            )
    return named


def _edges(snapshots: Any, stages: Any) -> Int[ndarray, " edge"]:
    """The first snapshot of each stage, and then the number of snapshots."""
    count = len(snapshots)
    if isinstance(stages, str):
        if stages != "month" or not isinstance(snapshots, pd.DatetimeIndex):
            raise InputError('`stages` is a number, a list of lengths, or "month" if the snapshots are dates')
        return np.r_[0, np.flatnonzero(np.diff(12 * snapshots.year + snapshots.month)) + 1, count]
    if np.ndim(stages) == 0:
        stages = whole(stages, f"the stages of a network with {count} snapshots", 1, count)
        return np.arange(stages + 1) * count // stages
    lengths = [whole(length, "the number of snapshots in a stage", least=1) for length in stages]
    if sum(lengths) != count:
        raise InputError(f"the stages have {sum(lengths)} snapshots in all, and the network has {count}")
    return np.cumsum([0, *lengths])


def _chances(given: Sequence[float] | None, networks: int) -> Float[ndarray, " network"]:
    chances = np.full(networks, 1 / networks) if given is None else unrounded(numbers(given))
    if chances.shape != (networks,) or not ((chances >= 0).all() and np.isclose(chances.sum(), 1)):
        raise InputError(f"`probabilities` must have a chance for each of the {networks} networks, and sum to one")
    return chances


def _report_dropped(dropped: list[Element], allowed: bool) -> None:
    if not dropped:
        return
    by_family: dict[str, list[Element]] = {}
    for element in dropped:
        by_family.setdefault(element.family, []).append(element)
    listed = ", ".join(f"{first}" + f" and {len(rest)} more" * bool(rest) for first, *rest in by_family.values())
    if not allowed:
        raise InputError(
            f"ramps, commitment and the like are not carried from one stage to the next: {listed}. "
            "To keep them only within each stage, give --drop-coupling (drop_coupling=True)"
        )
    warnings.warn(f"these constraints are dropped where they cross from one stage to the next: {listed}", stacklevel=3)
