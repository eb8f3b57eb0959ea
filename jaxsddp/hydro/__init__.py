"""A hydrothermal system, the problem it becomes, and what a policy does with it."""

from jaxsddp.hydro.case import Case
from jaxsddp.hydro.system import Change, DeficitTier, Hydro, Link, Region, Renewable, System, Thermal, Units

__all__ = ["Case", "Change", "DeficitTier", "Hydro", "Link", "Region", "Renewable", "System", "Thermal", "Units"]
