from dataclasses import replace

import pytest

from jaxsddp.hydro import Block, Change, Constraint, Thermal
from jaxsddp.hydro.builtin.catalogue import BUILT_IN, physical_starter, starter
from jaxsddp.hydro.checks.doubts import find_doubts
from tests.hydro.cases import certain

BLOCKS = (Block("peak", 1), Block("rest", 3))
FLOOR = Constraint("floor", "storage[dam]", lower=45)
SHRINKS = (Change("hydro", "dam", "max_storage", 40, first=3),)


def factors(peak, rest):
    return Change("regions", "A", "factor", peak, block="peak"), Change("regions", "A", "factor", rest, block="rest")


@pytest.mark.parametrize(
    ("parts", "note"),
    [
        ({"constraints": (FLOOR,), "changes": SHRINKS}, "at least 45 in Mar, but the reservoirs allow only 0 to 40"),
        ({"constraints": (Constraint("c", "-2 * storage[dam]", upper=-101),)}, "at most -101"),
        ({"thermal": (Thermal("oil", "A", 1, 150),)}, "costs 100, which is less than the 150 of thermal plant 'oil'"),
        ({"changes": (Change("thermal", "gas", "cost", 101, first=2),)}, "less than the 101"),
        ({"blocks": BLOCKS, "changes": factors(1.2, 0.8)}, "average 0.9 over the hours of Jan"),
    ],
)
def test_a_probable_slip_is_noted_once(parts, note):
    (found,) = find_doubts(certain(stages=4, **parts))
    assert note in found


@pytest.mark.parametrize(
    "parts",
    [
        {"constraints": (replace(FLOOR, lower=50),)},
        {"constraints": (replace(FLOOR, penalty=9),), "changes": SHRINKS},
        {"constraints": (FLOOR, replace(FLOOR, lower=30, first=3)), "changes": SHRINKS},
        {"thermal": (Thermal("retired", "A", 0, 150),)},
        {"blocks": BLOCKS, "changes": factors(1.3, 0.9)},
        {"blocks": BLOCKS, "changes": factors(1.1, 1.1)},
    ],
)
def test_what_is_sound_is_not(parts):
    assert find_doubts(certain(stages=4, **parts)) == []


@pytest.mark.parametrize("make", [starter, physical_starter, BUILT_IN["tiny"]])
def test_our_own_examples_raise_no_doubt(make):
    assert find_doubts(make()) == []
