"""The bounded dual simplex: one kernel for a CPU core, and a wide one for a GPU."""

from batchlp.simplex.solver import Simplex

__all__ = ["Simplex"]
