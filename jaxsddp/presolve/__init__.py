"""A problem as the passes read it: each stage reduced and scaled, then all padded to one shape and stacked."""

from jaxsddp.presolve.tables import MOST_BYTES, Tables, of_stage, padded, tabulate
from jaxsddp.presolve.units import Units

__all__ = ["MOST_BYTES", "Tables", "Units", "of_stage", "padded", "tabulate"]
