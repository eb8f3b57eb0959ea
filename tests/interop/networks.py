"""Small synthetic networks. A seed is one weather year."""

import numpy as np
import pandas as pd
import pytest

pypsa = pytest.importorskip("pypsa")
pypsa.options.general.allow_network_requests = False
pypsa.options.api.legacy_string_dtype = False


def optimum(network, **options):
    status = network.optimize(include_objective_constant=True, log_to_console=False, **options)
    assert status == ("ok", "optimal")
    return network.objective


def grid(seed=0, snapshots=12):
    """Three buses in a ring, with every kind of part that couples stages."""
    rng = np.random.default_rng(seed)
    network = pypsa.Network(name="grid")
    network.set_snapshots(pd.date_range(f"{2001 + seed}-01-01", periods=snapshots, freq="3h"))
    network.snapshot_weightings.loc[:, :] = np.resize([2.0, 3.0, 4.0], snapshots)[:, None]
    add = network.add

    def series(low, high):
        return rng.uniform(low, high, snapshots)

    add("Carrier", ["AC", "gas", "hydrogen", "water"], co2_emissions=[0, 0.2, 0, 0])
    add("Bus", ["a", "b", "c"], carrier="AC")
    add("Bus", "h2", carrier="hydrogen")
    add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=[0.1, 0.2], r=0.01, s_nom=40)
    add("Line", "ca", bus0="c", bus1="a", x=0.1, r=0.01, s_nom=5, s_nom_extendable=True, s_nom_max=90, capital_cost=30)
    for bus in "abc":
        add("Load", bus, bus=bus, p_set=series(20, 60))
    add("Generator", ["shed a", "shed b", "shed c"], bus=list("abc"), p_nom=200, marginal_cost=400)
    add("Generator", "gas", bus="a", carrier="gas", p_nom=70, efficiency=0.5, marginal_cost=series(30, 60))
    add("Generator", "wood", bus="c", p_nom=30, marginal_cost=5, e_sum_max=200)
    add("Generator", "wind", bus="b", p_nom_extendable=True, capital_cost=900, p_max_pu=series(-0.3, 1).clip(0))
    hydro = {"carrier": "water", "max_hours": 10, "state_of_charge_initial": 120, "standing_loss": 0.01}
    add("StorageUnit", "dam", bus="c", p_nom=30, p_min_pu=0, inflow=series(-10, 30).clip(0), **hydro)
    battery = {"cyclic_state_of_charge": True, "max_hours": 4, "efficiency_store": 0.9, "capital_cost": 150}
    add("StorageUnit", "battery", bus="b", p_nom_extendable=True, **battery)
    add("Link", "electrolysis", bus0="b", bus1="h2", efficiency=0.7, p_nom_extendable=True, capital_cost=20)
    add("Link", "fuel cell", bus0="h2", bus1="a", efficiency=0.6, p_nom=25)
    add("Store", "tank", bus="h2", e_nom_extendable=True, e_cyclic=True, capital_cost=1)
    add("Store", "cave", bus="h2", e_nom=50, e_initial=20, standing_loss=0.02)
    add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=150)
    return network


def valley(inflow, wind, demand=10.0, cyclic=False, start="2001-01-01", step="h"):
    """One bus, with a dam, gas under a limit on emissions, wind to build, and load shedding."""
    network = pypsa.Network(name="valley")
    network.set_snapshots(pd.date_range(start, periods=len(inflow), freq=step))
    add = network.add
    add("Carrier", ["AC", "gas"], co2_emissions=[0, 1])
    add("Bus", "town", carrier="AC")
    add("Load", "town", bus="town", p_set=demand)
    add("Generator", "shed", bus="town", p_nom=100, marginal_cost=100)
    add("Generator", "gas", bus="town", carrier="gas", p_nom=5, marginal_cost=10)
    add("Generator", "wind", bus="town", p_nom_extendable=True, capital_cost=90, p_max_pu=np.array(wind, float))
    level = {"cyclic_state_of_charge": True} if cyclic else {"state_of_charge_initial": 6}
    add("StorageUnit", "dam", bus="town", p_nom=8, p_min_pu=0, max_hours=2, inflow=np.array(inflow, float), **level)
    add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=12)
    return network
