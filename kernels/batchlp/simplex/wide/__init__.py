"""The kernel for a GPU: all the LPs of a batch pivot together, each in its own lane.

A GPU's time goes into launching kernels and moving bytes. So one step, which prices the cuts and pivots, is a few
whole-array operations with no loop inside. The LPs start from a library of solved bases, and need few steps. And the
lanes that are still busy are gathered into narrower loops, so that the finished ones move no bytes.
"""

from batchlp.simplex.wide.waves import lane_bytes, solve_together

__all__ = ["lane_bytes", "solve_together"]
