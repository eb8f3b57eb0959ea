"""Travel times and chronological blocks, against closed forms."""

from dataclasses import replace

import pytest
from numpy.testing import assert_allclose

from jaxsddp import InputError, exact, simulate_case, train
from jaxsddp.formats import load_case, write_case
from jaxsddp.hydro import Block, Calendar, Change, Hydro, Units
from tests.hydro.cases import assert_same, certain

DAYS = {"calendar": Calendar("week", 1, (1.0, 1.0, 2.0)), "start_year": 2030, "units": Units(physical=True)}
TOP = Hydro("top", "A", 0, inflow="river", downstream="low", travel_hours=30, earlier_outflow=2)
LOW = Hydro("low", "A", 10)


def simulated(case):
    return simulate_case(case, train(case.problem(), iterations=4, solver="highs"), 1, solver="highs")


def test_water_arrives_when_its_travel_time_has_passed(tmp_path):
    """For 30 hours the 2 m³/s from before the study arrive, and from then on the river's 8."""
    case = certain(8.0, 4, hydro=(TOP, LOW), study=DAYS)
    results = simulated(case)
    assert_allclose(results["turbine"].of("low")[0], [2, (6 * 2 + 18 * 8) / 24, 8, 8])
    assert_allclose(results["transit"].of("low")[0] / 0.0036, [6 * 2 + 24 * 8, 30 * 8, 30 * 8, 30 * 8])
    write_case(case, tmp_path)
    assert_same(load_case(tmp_path).problem(), case.problem())


def test_spill_with_a_route_of_its_own_takes_no_time():
    case = certain(8.0, hydro=(replace(TOP, spill_to="low"), LOW), study=DAYS)
    assert exact(case.problem()) == pytest.approx(0.0)


def peaky(*blocks, **plant):
    """Of two equal blocks only the peak has demand, of 10. The river brings 5 in each, and the lake starts empty."""
    dam = Hydro("dam", "A", 10, inflow="river", chronological=True, **plant)
    quiet = Change("regions", "A", "factor", 0.0, block="night")
    return certain(5.0, hydro=(dam,), blocks=tuple(Block(name, 1) for name in blocks), changes=(quiet,))


@pytest.mark.parametrize(
    ("blocks", "room", "from_gas"),
    [(("night", "peak"), 9, 0), (("night", "peak"), 1, 1.5), (("night", "peak"), 0, 2.5), (("peak", "night"), 9, 2.5)],
)
def test_a_chronological_plant_uses_only_the_water_that_has_come_and_that_it_could_keep(blocks, room, from_gas):
    assert exact(peaky(*blocks, max_storage=room).problem()) == pytest.approx(5 * from_gas)


def test_a_change_takes_the_order_away():
    case = peaky("peak", "night")
    change = Change("hydro", "dam", "chronological", 0, first=2)
    case = replace(case, stages=2, system=replace(case.system, changes=(*case.system.changes, change)))
    assert exact(case.problem()) == pytest.approx(5 * 2.5)


def test_water_value_and_evaporation_follow_the_blocks():
    """The lake holds 0, 1 and 0, so 0.5 on average. Only the half of a further unit that comes in the peak is used."""
    results = simulated(peaky("night", "peak", max_storage=1, evaporation_slope=0.1))
    assert results["evaporation"].values.item() == pytest.approx(0.05)
    assert results["water_value"].values.item() == pytest.approx(5 / 2)


@pytest.mark.parametrize(
    ("plants", "message"),
    [
        ((replace(TOP, downstream=None), LOW), "has no downstream"),
        ((replace(TOP, travel_hours=0), LOW), "has no travel_hours"),
        ((replace(TOP, travel_hours=1e6), LOW), "from 0 to 8760"),
        ((TOP, replace(LOW, chronological=True)), "cannot lead to 'low', which is chronological"),
    ],
)
def test_faults(plants, message):
    with pytest.raises(InputError, match=message):
        certain(hydro=plants, blocks=(Block("day", 1), Block("night", 1))).problem()
