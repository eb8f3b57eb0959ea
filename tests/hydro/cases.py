"""Helpers for tests of hydrothermal cases."""

from dataclasses import fields, is_dataclass, replace

import numpy as np

from jaxsddp.hydro import Case, DeficitTier, Hydro, Region, System, Thermal
from jaxsddp.inflows import Historical


def certain(inflow=0.0, stages=1, *, demand=10.0, study=None, **parts):
    """One region, one plant with a known inflow, thermal at 5 and deficit at 100, unless `parts` says otherwise."""
    system = System(
        regions=(Region("A", (demand,) * 12),),
        hydro=(Hydro("dam", "A", 10, max_storage=50, inflow="river"),),
        thermal=(Thermal("gas", "A", 10, 5),),
        deficit=(DeficitTier("all", 1, 100),),
    )
    inflows = Historical(("river",), np.broadcast_to(np.reshape(inflow, (1, -1, 1)), (1, 12, 1)))
    return Case("certain", replace(system, **parts), inflows, stages, (1,), **(study or {}))


def assert_same(one, other):
    """Compare problems, or any of their parts, to the last digit."""
    if is_dataclass(one):
        for field in fields(one):
            if field.name != "resample":
                assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, tuple) and one and is_dataclass(one[0]):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(one, other)
