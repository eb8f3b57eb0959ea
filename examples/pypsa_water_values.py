"""Water values for a PyPSA network, and what they save in PyPSA's own rolling horizon. All data are synthetic.

A reservoir fills with the spring's melt and must last through the winter. We train on some weather years, and then
operate the network through other years, a quarter at a time. Each window knows only its own weather, so it needs a
value for the water that it leaves. We compare our cuts with the best of several fixed values.

Needs `pip install 'jaxsddp[pypsa]'`.
"""

import logging

import numpy as np
import pandas as pd
import pypsa

import jaxsddp
from jaxsddp.interop import from_pypsa, pypsa_end_value, pypsa_water_values

WEEKS, STAGES = 48, 4
WINDOW = WEEKS // STAGES
FIXED_VALUES = [20, 50, 100, 500]  # one between each two marginal costs, in €/MWh


def weather(seed):
    """One year's inflow in MW, and its wind as a share of capacity."""
    rng = np.random.default_rng(seed)
    melt = 25 + 170 * np.exp(-(((np.arange(WEEKS) - 18) / 7) ** 2))
    return melt * rng.lognormal(0, 0.35, STAGES).repeat(WINDOW), rng.uniform(0.1, 0.6, WEEKS)


def network_of(years):
    """A valley with a reservoir, joined to a city with wind and fuel. Each of the named years is a scenario."""
    network = pypsa.Network(name="Valley and city")
    network.set_snapshots(pd.date_range("2030-01-01", periods=WEEKS, freq="7D"))
    network.snapshot_weightings.loc[:, :] = 168.0
    network.add("Carrier", "AC")
    network.add("Bus", ["valley", "city"])
    network.add("Link", "cable", bus0="valley", bus1="city", p_nom=150, efficiency=0.98)
    network.add("Load", "city", bus="city", p_set=130 + 35 * np.cos(2 * np.pi * np.arange(WEEKS) / WEEKS))
    plants = ["wind", "coal", "gas", "oil", "shedding"]
    network.add("Generator", plants, bus="city", p_nom=[50, 30, 25, 20, 200], marginal_cost=[0, 35, 60, 150, 1000])
    reservoir = {"p_nom": 150, "p_min_pu": 0, "max_hours": 1800, "state_of_charge_initial": 90_000}
    network.add("StorageUnit", "dam", bus="valley", **reservoir)
    network.set_scenarios(list(years))
    inflows = {(name, "dam"): inflow for name, (inflow, _) in years.items()}
    winds = {(name, "wind"): wind for name, (_, wind) in years.items()}
    levels = ["scenario", "name"]
    network.storage_units_t.inflow = pd.DataFrame(inflows, network.snapshots).rename_axis(columns=levels)
    network.generators_t.p_max_pu = pd.DataFrame(winds, network.snapshots).rename_axis(columns=levels)
    return network


def operate(network, end_value):
    """Each scenario's cost in PyPSA's rolling horizon. Nothing is built, so the scenarios do not affect each other."""
    network.optimize.optimize_with_rolling_horizon(
        horizon=WINDOW, extra_functionality=end_value, include_objective_constant=False, log_to_console=False
    )
    energy = network.generators_t.p.mul(network.snapshot_weightings["objective"], axis=0).sum()
    return (energy * network.generators.marginal_cost).groupby("scenario", sort=False).sum()


def fixed_end_value(values):
    """A fixed value in each scenario. Like our cuts, it gives no worth to water that is left when the year ends."""

    def add(network, snapshots):
        if snapshots[-1] != network.snapshots[-1]:
            level = network.model["StorageUnit-state_of_charge"].sel(snapshot=snapshots[-1])
            network.model.objective -= (level * (values * network.scenario_weightings["weight"]).to_xarray()).sum()

    return add


logging.basicConfig(level=logging.WARNING)
pypsa.options.api.legacy_string_dtype = False

seen = network_of({f"year {seed}": weather(seed) for seed in range(12)})
training = jaxsddp.train(from_pypsa(seen, STAGES), iterations=20, solver="highs")
water_values = pypsa_water_values(training, seen, scenarios=30, solver="highs")["StorageUnit"]
print(f"Mean water values in €/MWh, by stage:\n{water_values[::WINDOW].round(1)}\n")

unseen = {f"year {seed}": weather(seed) for seed in range(100, 108)}
with_cuts = operate(network_of(unseen), pypsa_end_value(training))

trials = {f"{name} at {value}": (value, year) for value in FIXED_VALUES for name, year in unseen.items()}
network = network_of({name: year for name, (_, year) in trials.items()})
values = pd.Series([value for value, _ in trials.values()], network.scenarios)
with_fixed = operate(network, fixed_end_value(values)).groupby(values)

print(f"Mean cost in {len(unseen)} years that training did not see, in million €")
print(f"  with the cuts: {with_cuts.mean() / 1e6:.2f}")
for value, cost in with_fixed.mean().items():
    print(f"  with water at {value} €/MWh: {cost / 1e6:.2f}")
