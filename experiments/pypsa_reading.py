"""The time and memory that it takes to read a synthetic PyPSA network, against the time that PyPSA takes to build it.

    python experiments/pypsa_reading.py [--buses 30] [--stages 12] [--snapshots 240] [--years 10]

Times are CPU seconds. Reading includes PyPSA's own building, which is also timed alone: half of the years
before the reading, and half after.
"""

import argparse
import dataclasses
import logging
import resource
import time
import warnings

import numpy as np
import pandas as pd
import pypsa

from jaxsddp.interop import from_pypsa


def weather_year(buses: int, snapshots: int, seed: int) -> pypsa.Network:
    """A meshed ring. Each bus has demand, gas, wind and solar to build, and a reservoir or a battery to build."""
    rng = np.random.default_rng(seed)
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=snapshots, freq="3h"))
    network.snapshot_weightings.loc[:, :] = 3.0
    names = [f"bus {bus}" for bus in range(buses)]

    def series(low: float, high: float, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(rng.uniform(low, high, (snapshots, len(columns))).clip(0), network.snapshots, columns)

    def add(component: str, suffix: str, at: list[str], **attributes: object) -> None:
        network.add(component, at, suffix=suffix, bus=at, **attributes)

    network.add("Carrier", ["AC", "gas"], co2_emissions=[0, 0.2])
    network.add("Bus", names, carrier="AC")
    for step, starts in (1, names), (5, names[::2]):
        ends = [names[(names.index(start) + step) % buses] for start in starts]
        network.add("Line", starts, suffix=f" +{step}", bus0=starts, bus1=ends, x=0.1, r=0.01, s_nom=300)
    add("Load", "", names, p_set=series(200, 500, names))
    add("Generator", " shedding", names, p_nom=1000, marginal_cost=3000)
    add("Generator", " gas", names, carrier="gas", p_nom=300, efficiency=0.5, marginal_cost=60)
    add("Generator", " wind", names, p_nom_extendable=True, capital_cost=1e5, p_max_pu=series(0, 0.8, names))
    add("Generator", " solar", names, p_nom_extendable=True, capital_cost=5e4, p_max_pu=series(-0.6, 0.6, names))
    dams, batteries = names[::2], names[1::2]
    add("StorageUnit", " dam", dams, p_nom=200, p_min_pu=0, max_hours=1000, inflow=series(0, 150, dams))
    battery = {"p_nom_extendable": True, "capital_cost": 4e4, "max_hours": 6, "cyclic_state_of_charge": True}
    add("StorageUnit", " battery", batteries, **battery)
    network.add(
        "GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=20 * buses * snapshots
    )
    return network


def arrays_in(value: object) -> dict[int, np.ndarray]:
    """The distinct arrays that a problem holds."""
    if isinstance(value, np.ndarray):
        return {id(value): value}
    parts = vars(value).values() if dataclasses.is_dataclass(value) else value if isinstance(value, tuple) else ()
    return {key: array for part in parts if not isinstance(part, str) for key, array in arrays_in(part).items()}


def seconds_to_build(years: list[pypsa.Network]) -> float:
    start = time.process_time()
    for network in years:
        network.optimize.create_model()
        del network.model
    return time.process_time() - start


def peak_megabytes() -> float:
    """Linux counts in kibibytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"buses": 30, "stages": 12, "snapshots": 240, "years": 10}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    size = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    warnings.simplefilter("ignore")
    years = [weather_year(size.buses, size.stages * size.snapshots, seed) for seed in range(size.years)]

    half = len(years) // 2
    building = seconds_to_build(years[:half])
    before = peak_megabytes()
    start = time.process_time()
    problem = from_pypsa(years, size.stages)
    reading = time.process_time() - start
    after = peak_megabytes()
    building += seconds_to_build(years[half:])
    print(problem)
    print(
        f"PyPSA builds in {building:.1f} s, and reading takes {reading:.1f} s: {reading / building:.2f} times as long"
    )

    entries = sum(
        stage.openings * (stage.sparse_matrix.entries + stage.sparse_incoming.entries) for stage in problem.stages
    )
    stored = sum(array.nbytes for array in arrays_in(problem).values())
    print(f"{entries:,} non-zeros are stored in {stored / 1e6:.0f} MB, or {stored / entries:.1f} bytes each")
    print(f"The process peaked at {before:.0f} MB before the reading, and at {after:.0f} MB during it")


if __name__ == "__main__":
    main()
