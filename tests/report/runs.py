"""Small trained runs, shared by the tests of the report."""

from dataclasses import replace
from functools import cache

from jaxsddp.hydro import Battery, Block, Change, Channel, Constraint, Hydro, Region
from jaxsddp.hydro.builtin.catalogue import tiny
from jaxsddp.hydro.results.case_simulation import simulate_case
from jaxsddp.report import Study
from jaxsddp.risk import AVaR, Expectation
from jaxsddp.training.train import train
from tests.hydro.cases import certain
from tests.hydro.features import DAM, PEAKY

MARKUP, FORMULA = "<script>alert(1)</script>", r"_$\frac{$ 水"


@cache
def case():
    """`tiny`, short of energy and under names that a page or a plot could mistake for code."""
    plain = tiny()
    east, west = plain.system.hydro
    hydro = (replace(east, name=MARKUP), replace(west, name=FORMULA))
    system = replace(plain.system, hydro=hydro, regions=(Region("Grid", (125.0,) * 12),))
    return replace(plain, name=f"</title>{MARKUP}", system=system, study_stages=4, start_year=2030, start_month=10)


@cache
def study(name="neutral"):
    risk = Expectation() if name == "neutral" else AVaR(0.9, 0.3)
    training = train(case().problem(), iterations=30, risk=risk, solver="highs")
    return Study(name, training, simulate_case(case(), training.policy, 100, solver="highs"), "tree")


@cache
def in_blocks():
    """`tiny` with a peak of half as much demand again."""
    plain, peak = tiny(), Change("regions", "Grid", "factor", 1.5, block="peak")
    system = replace(plain.system, blocks=(Block("peak", 6), Block("night", 18)), changes=(peak,))
    blocked = replace(plain, system=system)
    training = train(blocked.problem(), iterations=5, solver="highs")
    return Study("blocks", training, simulate_case(blocked, training.policy, 20, solver="highs"), "tree")


@cache
def equipped():
    """Two months with a battery, a pump, losses to the air and a storage curve that is out of reach in the first."""
    dam = replace(DAM, max_storage=51, initial_storage=51, evaporation=1, withdrawal=1)
    full = certain(
        4,
        2,
        hydro=(Hydro("top", "A", 10, downstream="dam"), dam),
        channels=(Channel("pump", "dam", "top", region="A", consumption=2),),
        batteries=(Battery("cell", "A", 1, 8, efficiency=0.9),),
        constraints=(Constraint("curve", "storage[dam]", lower=1000, penalty=500, last=1),),
        **PEAKY,
    )
    training = train(full.problem(), iterations=3, solver="highs")
    return Study("equipped", training, simulate_case(full, training.policy, 1, solver="highs"), "tree")
