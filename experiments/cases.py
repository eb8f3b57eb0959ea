"""The set of cases on which a heuristic must win to be kept.

All but plants are looked for in $JAXSDDP_DATA. Its folder `pace/models` has three synthetic models, each a script
that builds its problem and has an independent check.
"""

import os
import runpy
from pathlib import Path
from types import SimpleNamespace

from peers.systems import plants

import jaxsddp

DATA = Path(os.environ.get("JAXSDDP_DATA", "."))
BRAZIL = DATA / "data" / "brazil"
MSPLIB = "(06_1)_100", "(07_0)_D", "(15_0)_100", "(17_0)_100"
NAMES = "supply-chain", "energy-system", "battery", "four-regions", "four-regions-avar", "plants", "jade", *MSPLIB
SUPPLY_CHAIN = {"products": 10, "lead": 4, "stages": 26, "openings": 30}


def model(name: str) -> SimpleNamespace:
    """The functions of one of the synthetic models."""
    script = DATA / "pace" / "models" / f"{name}.py"
    if not script.is_file():
        raise jaxsddp.InputError(f"there is no {script}: set JAXSDDP_DATA")
    return SimpleNamespace(**runpy.run_path(str(script)))


def problem_named(name: str) -> jaxsddp.Problem:
    """A case of the set, or anything that `jaxsddp.load` takes."""
    if name == "supply-chain":
        chain = model("supply_chain")
        return chain.build(chain.data(**SUPPLY_CHAIN))
    if name == "energy-system":
        system = model("energy_system")
        return system.build(system.data(buses=3, months=12, hours=48, openings=10))
    if name == "battery":
        battery = model("battery")
        return battery.build(jaxsddp.fit_lattice(battery.process(168), nodes=20), 168)
    if name.startswith("four-regions"):
        return jaxsddp.load(BRAZIL, stages=120, openings=100)
    if name == "plants":
        return plants().problem()
    if name == "jade":
        return jaxsddp.load(DATA / "data" / "jade" / "test1" / "run2.csv")
    return jaxsddp.load(DATA / "formats" / "msplib" / name if name in MSPLIB else name)


def risk_of(name: str) -> jaxsddp.RiskMeasure:
    return jaxsddp.AVaR(weight=0.15, tail=0.05) if name == "four-regions-avar" else jaxsddp.Expectation()
