"""From a policy back to PyPSA: water values as tables, and the cuts as the value of what a rolling horizon leaves.

Only the names in the policy's problem are used, so a run that was opened from its folder will do.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.evaluation.simulation import simulate
from jaxsddp.inputs import instance
from jaxsddp.interop.extras import require
from jaxsddp.interop.networks.reader import PLANNING_NODE
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.states import as_states, state_names
from jaxsddp.sddp.result import Training, as_policy

# For each kind of storage: PyPSA's variable for its level, and the attribute that makes it cyclic.
STORAGE = {"StorageUnit": ("StorageUnit-state_of_charge", "cyclic_state_of_charge"), "Store": ("Store-e", "e_cyclic")}


def pypsa_water_values(
    policy: Policy | Training,
    network: Any,
    *,
    state: Mapping[str, Any] | None = None,
    scenarios: int = 100,
    seed: int = 0,
    solver: str = "auto",
) -> dict[str, Any]:
    """What one more MWh in each storage would save, if it were left at the end of each snapshot's stage.

    Args:
        policy: A policy, or a training, for a problem from `from_pypsa`.
        network: Any network with the same storage and as many snapshots. It gives the tables their indices.
        state: Values of some states, by name, at which to read the water values in every stage. The other states
            follow simulated scenarios, and the tables are means over these.
        scenarios: How many scenarios to simulate.
        seed: The seed of the scenarios.
        solver: The solver of the simulation.

    Returns:
        A DataFrame by snapshot and name under "StorageUnit", and another under "Store". The last stage has zeros.
    """
    year = _Year(policy)
    year.check(network)
    states = year.simulated(state or {}, scenarios, seed, solver)
    by_stage = np.zeros((len(year.ends), len(year.names)))
    for stage in range(len(year.ends) - 1):
        by_stage[stage] = year.policy.water_values(year.first + stage + 1, states[:, stage]).mean(axis=0)
    by_snapshot = by_stage.repeat(np.diff([0, *year.ends]), axis=0)
    tables = {}
    for component, (family, _) in STORAGE.items():
        members = year.members(family)
        columns = pd.Index(list(members), name="name")
        tables[component] = pd.DataFrame(by_snapshot[:, list(members.values())], network.snapshots, columns)
    return tables


def pypsa_end_value(
    policy: Policy | Training, *, state: Mapping[str, Any] | None = None, solver: str = "auto"
) -> Callable[[Any, Any], None]:
    """The policy's cuts, as an `extra_functionality` for PyPSA's `optimize` and `optimize_with_rolling_horizon`.

    It adds to the objective the expected cost of the rest of the year, as a function of the storage levels at the
    window's last snapshot. Where that lies inside a stage, the costs at the stage's two ends are interpolated. In a
    network with scenarios, each scenario gets the value of its own levels.

    Args:
        policy: A policy, or a training, for a problem from `from_pypsa`.
        state: Values, by name, for the states that a window does not show, such as the used part of a budget. By
            default they take their means in a simulation.
        solver: The solver of that simulation.

    Returns:
        A function of a network and the window's snapshots, which adds variables named `cost_to_go...` to its model.
    """
    year = _Year(policy)
    given = dict(state or {})
    budgets = [name for name in year.names if name.startswith("used(") and name not in given]
    if budgets:
        warnings.warn(
            f"a window does not know {', '.join(budgets)}, so the end value takes its mean and does not price the "
            "window's own use: add that price to the network's marginal costs",
            stacklevel=2,
        )
    is_hidden = any(re.match(r"(used|start)\(|.*\(t-\d+\)$", name) for name in year.names)
    held = year.simulated(given, 100, 0, solver).mean(axis=0) if is_hidden else None

    def add_end_value(network: Any, snapshots: Any) -> None:
        year.check(network)
        _check_rolling(year, network)
        end = network.snapshots.get_loc(snapshots[-1]) + 1
        for stage, weight in year.weights(end).items():
            usual = as_states(year.policy.problem, None) if held is None else held[stage]
            known = np.array([_shown(usual, year, network, scenario, stage, end) for scenario in _scenarios(network)])
            _add_cuts(network, year, stage, weight, known, end)

    return add_end_value


class _Year:
    """Where a policy's stages lie among the snapshots. Stages count from the first that has snapshots."""

    def __init__(self, policy: Policy | Training) -> None:
        self.policy = as_policy(policy)
        self.names = state_names(self.policy.problem)
        nodes = [stage.nodes[0] for stage in self.policy.problem.stages]
        self.first = int(nodes[0] == PLANNING_NODE)
        spans = [re.fullmatch(r"snapshots \d+ to (\d+)", node) for node in nodes[self.first :]]
        if not all(spans):
            raise InputError("the policy was not trained on a PyPSA network")
        self.ends = [int(span[1]) for span in spans if span]

    def check(self, network: Any) -> None:
        instance(network, require("pypsa").Network, "the network", "a pypsa.Network")
        if len(network.snapshots) != self.ends[-1]:
            raise InputError(
                f"the policy is for {self.ends[-1]} snapshots, and the network has {len(network.snapshots)}"
            )

    def members(self, family: str) -> dict[str, int]:
        """The states of one of PyPSA's variables, by the names of their components."""
        matches = (re.fullmatch(rf"{re.escape(family)}\[(.*)\]", name) for name in self.names)
        return {match[1]: state for state, match in enumerate(matches) if match}

    def simulated(self, given: Mapping[str, Any], scenarios: int, seed: int, solver: str) -> ndarray:
        """The states that leave each stage, by scenario and stage, with the given ones replaced."""
        found = simulate(self.policy, scenarios, seed=seed, solver=solver)
        if not found.feasible.any():
            raise InputError("the policy is infeasible in every simulated scenario; train it for longer")
        states = found.states[found.feasible, self.first :]
        is_given = np.isnan(as_states(self.policy.problem, dict.fromkeys(given, np.nan)))
        return np.where(is_given, as_states(self.policy.problem, given), states)

    def weights(self, end: int) -> dict[int, float]:
        """What the cost after each stage weighs in the value of a window that ends after so many snapshots."""
        stage, last = int(np.searchsorted(self.ends, end)), len(self.ends) - 1
        if stage == 0:
            return {0: 1.0} if last else {}
        share = (end - self.ends[stage - 1]) / (self.ends[stage] - self.ends[stage - 1])
        if stage < last:
            weights = {stage - 1: 1 - share, stage: share}
        else:
            # Nothing has a value after the last stage, unless a cyclic storage hands it on to another year.
            weights = {stage - 1: 1.0 if any(name.startswith("start(") for name in self.names) else 1 - share}
        return {stage: weight for stage, weight in weights.items() if weight > 0}


def _scenarios(network: Any) -> list[Any]:
    return list(network.scenarios) if network.has_scenarios else [None]


def _static(network: Any, component: str, scenario: Any) -> Any:
    table = network.components[component].static
    return table if scenario is None or table.empty else table.loc[scenario]


def _check_rolling(year: _Year, network: Any) -> None:
    if network.has_risk_preference:
        raise InputError("the network has a risk preference, which would not weigh the end value; remove it")
    for (component, (family, cyclic)), scenario in itertools.product(STORAGE.items(), _scenarios(network)):
        table = _static(network, component, scenario)
        for name in year.members(family):
            if name not in table.index:
                raise InputError(f"the policy values the {component} {name!r}, which the network does not have")
            if table.at[name, cyclic]:
                raise InputError(f"the {component} {name!r} would end every window as it began; turn off `{cyclic}`")


def _shown(
    usual: Float[ndarray, " state"], year: _Year, network: Any, scenario: Any, stage: int, end: int
) -> Float[ndarray, " state"]:
    """The usual state, with the capacities and the past inflows that the network shows up to the window's end."""
    problem, state = year.policy.problem, usual.copy()
    for place, name in enumerate(year.names):
        if capacity := re.fullmatch(r"(\w+)-(\w_nom)\[(.*)\]", name):
            state[place] = _capacity(_static(network, capacity[1], scenario), *capacity.groups())
        elif place >= len(problem.states) and (past := re.fullmatch(r"inflow\[(.*?)(?:,lag (\d+))?\]", name)):
            site, then = past[1], stage - int(past[2] or 0)
            if then < 0:
                state[place] = as_states(problem, None)[year.names.index(_inflow_state(site, -then - 1))]
                continue
            within = slice([0, *year.ends][then], min(year.ends[then], end))
            inflow = network.get_switchable_as_dense("StorageUnit", "inflow").iloc[within]
            hours = network.snapshot_weightings["stores"].iloc[within]
            state[place] = np.average(inflow[site if scenario is None else (scenario, site)], weights=hours)
    return state


def _capacity(table: Any, component: str, attribute: str, label: str) -> float:
    if label not in table.index:
        raise InputError(f"the policy builds the {component} {label!r}, which the network does not have")
    if table.at[label, f"{attribute}_extendable"]:
        raise InputError(
            f"every window would build the {component} {label!r} anew; "
            f"set its `{attribute}` to what the policy builds, and turn off `{attribute}_extendable`"
        )
    return float(table.at[label, attribute])


def _inflow_state(site: str, lag: int) -> str:
    return f"inflow[{site},lag {lag}]" if lag else f"inflow[{site}]"


def _add_cuts(
    network: Any, year: _Year, stage: int, weight: float, known: Float[ndarray, "scenario state"], end: int
) -> None:
    """Add weight·θ to the objective, with θ ≥ intercept + slope·state for each cut on the cost after a stage."""
    cuts: Cuts = year.policy.cuts[year.first + stage + 1][0]
    if cuts.feasibility.all():
        raise InputError(f"the policy has no cut on the cost after stage {stage + 1}; train it for longer")
    levels = {family: members for family, _ in STORAGE.values() if (members := year.members(family))}
    free = [state for members in levels.values() for state in members.values()]
    # A feasibility cut holds only at the very end of its stage, and only matters if a level can meet it.
    cuts = cuts.take(~cuts.feasibility | (end == year.ends[stage]) & cuts.slope[:, free].any(axis=1))
    known[:, free] = 0.0
    heights = cuts.intercept + known @ cuts.slope.T

    model, labelled = network.model, require("xarray").DataArray
    name, index = f"cost_to_go_{stage + 1}", pd.RangeIndex(len(cuts.intercept), name=f"cut_{stage + 1}")
    scenarios = [network.scenarios] if network.has_scenarios else []
    cost_to_go = model.add_variables(coords=scenarios or None, name=name)
    body = cost_to_go * labelled(1.0 * ~cuts.feasibility, [index])
    for family, members in levels.items():
        names = pd.Index(list(members), name="name")
        level = model.variables[family].sel(snapshot=network.snapshots[end - 1], name=names, drop=True)
        body = body - (level * labelled(cuts.slope[:, list(members.values())], [index, names])).sum("name")
    model.add_constraints(body >= labelled(heights if scenarios else heights[0], [*scenarios, index]), name=name)
    chances = labelled(network.scenario_weightings["weight"].to_numpy(), scenarios) if scenarios else 1.0
    model.add_objective(model.objective.expression + (cost_to_go * (weight * chances)).sum(), overwrite=True)
