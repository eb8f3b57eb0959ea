"""A what-if file gives the case that editing the tables would, in training and in a simulation alike."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from jaxsddp import load_case, simulate_case, train
from jaxsddp.errors import InputError
from jaxsddp.formats import read_what_if, write_case
from jaxsddp.hydro import Block, Change, Thermal
from jaxsddp.hydro.builtin.catalogue import physical_starter, starter, tiny
from jaxsddp.hydro.results.same_tree import on_same_tree
from tests.hydro.cases import assert_same, certain

PAGE = (Path(__file__).parents[3] / "docs" / "what-if.md").read_text(encoding="utf-8")
DRY, BY_NAME = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
STARTER = starter()


@pytest.fixture
def what_if(tmp_path):
    def apply(text, case=STARTER):
        (tmp_path / "dry.toml").write_text(text, encoding="utf-8")
        return read_what_if(tmp_path / "dry.toml", case)

    return apply


def test_each_key_makes_its_change_and_the_variant_is_stored_whole(what_if, tmp_path):
    variant = what_if(DRY)
    np.testing.assert_allclose(variant.mean_demand(20), 1.05 * STARTER.mean_demand(20))
    for plant in variant.system.reservoirs:
        assert plant.initial_storage == pytest.approx(0.7 * plant.min_storage + 0.3 * plant.max_storage)
    np.testing.assert_allclose(variant.first_inflows, 0.7 * np.array(STARTER.first_inflows))
    np.testing.assert_allclose(variant.problem(2).exogenous_initial, 0.7 * STARTER.problem(2).exogenous_initial)
    wind, base_wind = (case.timetable.of("renewables", "capacity")[:, 0, 0] for case in (variant, STARTER))
    assert wind.tolist() == [base_wind[0]] * 6 + base_wind[:-6].tolist() != base_wind.tolist()
    assert variant.timetable.of("thermal", "cost")[5:7, 1, 0].tolist() == [70, 120]
    assert variant.description.startswith("What if: the cost of Gas is 120 from 2027-07; Wind Farm is 6 months late;")
    write_case(variant, tmp_path / "case")
    assert_same(load_case(tmp_path / "case").problem(20, 2), variant.problem(20, 2))


def test_the_narrower_name_wins(what_if):
    variant = what_if(BY_NAME)
    lake, valley = variant.system.reservoirs
    assert lake.initial_storage == pytest.approx(0.6 * lake.min_storage + 0.4 * lake.max_storage)
    assert (valley.initial_storage, variant.risk) == (500, "avar:weight=0.5,tail=0.1")
    np.testing.assert_allclose(variant.mean_demand(0) / STARTER.mean_demand(0), [1.1, 1])
    variant = what_if('[recent_inflows]\n"north river" = [410]\n"*" = "50%"')
    assert variant.recent_inflows[-1] == (410, 0.5 * STARTER.inflows.state(0, STARTER.recent_inflows)[1])


def test_a_delay_moves_each_new_unit_and_leaves_maintenance_and_retirement(what_if):
    plan = [("capacity", 5, 2, None), ("must_run", 2, 2, None), ("capacity", 9, 4, None), ("capacity", 3, 7, 7)]
    changes = [Change("thermal", "new", *each) for each in (*plan, ("capacity", 2, 9, None))]
    changes.append(Change("thermal", "new", "capacity", 4, 5, 5, block="night"))
    blocks = (Block("day", 1), Block("night", 1))
    case = certain(5, 10, thermal=(Thermal("new", "A", 0, 1),), changes=tuple(changes), blocks=blocks)
    table = what_if("delay.new = 2", case).timetable
    assert table.of("thermal", "capacity")[:, 0].T.tolist() == [
        [0, 0, 0, 5, 5, 9, 3, 9, 2, 2],
        [0, 0, 0, 5, 4, 9, 3, 9, 2, 2],
    ]
    assert table.of("thermal", "must_run")[:, 0, 0].tolist() == [0, 0, 0, 2, 2, 2, 2, 2, 2, 2]


CHANGE = '[[changes]]\ntable = "thermal"\ncolumn = "capacity"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "changes nothing"),
        ("demnad = 1.1", "unknown key 'demnad'; did you mean 'demand'"),
        ("demand = 105%", "percentages need quotes"),
        ('demand = "5%"', "demand: the factor must be from 0.1 to 4"),
        ('demand = "+20%"', "has a sign"),
        ("demand.Cost = 1.1", "did you mean 'Coast'"),
        ('[demand]\nCoast = 1.1\nrisk = "avar"', "belongs above the first [section]"),
        ("storage = 0.4", "needs the name of a reservoir"),
        ('storage = "140%"', "from 0% to 100% full"),
        ('storage."Upper Lake" = 1e6', "with these changes, hydro 'Upper Lake', initial_storage"),
        ("recent_inflows = [410]", "under the name of their site"),
        ('recent_inflows."North River" = 0.7', "may be a factor or an inflow"),
        ('recent_inflows."North River" = [1, 2, 3]', "remembers only 1"),
        ("delay.Gas = 3", "never rises"),
        ('delay."Wind Farm" = -1', "must be from 1 to"),
        ("delay = 3", "by name"),
        (CHANGE + 'name = "Cole"\nvalue = 1', "changes, row 1, column name: there is no 'Cole'"),
        (CHANGE + 'name = "Coal"\nvalue = 1', "must_run: 40 is above capacity 1"),
        (CHANGE + 'name = "Gas"', "changes, row 1, column value: a number is needed"),
        (CHANGE + 'name = "Gas"\nvalue = 1\nto = 3', "unknown key 'to'"),
        ("version = 2\ndemand = 1.1", "format version 2"),
    ],
)
def test_a_slip_is_refused_with_its_place_and_cause(what_if, text, message):
    with pytest.raises(InputError, match=f"dry.toml.*{re.escape(message)}"):
        what_if(text)


@pytest.mark.parametrize("size", [{"stages": 14}, {"cyclic": True}])
@pytest.mark.parametrize("case", [STARTER, physical_starter()], ids=["plain", "blocks"])
def test_a_simulated_variant_is_the_one_that_would_be_trained_with_that_seed(what_if, case, size):
    regions = tuple(replace(region, spread=0.05) for region in case.system.regions)
    case = replace(case, system=replace(case.system, regions=regions))
    variant, tree = what_if(DRY, case), {"openings": 3, "seed": 5, **size}
    found, wanted = on_same_tree(variant, case, case.problem(**tree)), variant.problem(**tree)
    np.testing.assert_array_equal(found.initial, wanted.initial)
    np.testing.assert_array_equal(found.exogenous_initial, wanted.exogenous_initial)
    for ours, theirs in zip(found.stages, wanted.stages, strict=True):
        for field in ("cost", "row_lower", "row_upper", "lower", "upper"):
            np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-12)
        assert_same(ours.exogenous, theirs.exogenous)


def test_a_policy_runs_under_a_variant_as_under_the_same_stress(what_if):
    case = tiny()
    policy = train(case.problem(), iterations=3, solver="highs").policy
    variant = what_if('demand = 1.2\nstorage = "25%"\nrisk = "worst-case"', case)
    for inflows in ("tree", "fresh"):
        found = simulate_case(case, policy, 5, inflows=inflows, what_if=variant, solver="highs")
        wanted = simulate_case(case, policy, 5, inflows=inflows, demand=1.2, storage=0.25, solver="highs")
        np.testing.assert_allclose(found.total, wanted.total, rtol=1e-7)
    assert "does not foresee" in found.warnings[-1] and "no effect here" in found.warnings[-1]
    with pytest.raises(InputError, match="no memory"):
        what_if("recent_inflows.East = [5]", case)
