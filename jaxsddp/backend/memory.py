"""What fits on a GPU."""

from __future__ import annotations

from typing import Any

from batchlp.simplex.wide import lane_bytes
from jaxsddp.errors import InputError
from jaxsddp.model.problem import Problem

GB = 1e9
MOST_LANES = 2**17  # a step then takes far longer than its launches, so more would only pad the narrower passes
LANES_SHARE = 0.5  # of the device's memory. The rest is for tables, cuts and reused duals


def device_bytes(device: Any) -> float:
    """The memory that JAX may use there. It is infinite on a CPU, which does not tell."""
    return (device.memory_stats() or {}).get("bytes_limit", float("inf"))


def gpu_lanes(problem: Problem, memory: float) -> int:
    """As many as fit, in a power of two."""
    rows = max(len(stage.rows) for stage in problem.stages)
    columns = max(len(stage.columns) for stage in problem.stages)
    coupled = len(problem.states) + 1
    a_lane = lane_bytes(rows, columns + 1, coupled, coupled + len(problem.exogenous_states) + 1)
    fit = int(min(MOST_LANES, LANES_SHARE * memory / a_lane))
    return 1 << max(0, fit.bit_length() - 1)


def program_bytes(program: Any) -> int:
    use = program.memory_analysis()
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes - use.alias_size_in_bytes


def check_fits(program: Any, memory: float, lanes: int) -> None:
    if (needed := program_bytes(program)) > memory:
        fewer = f"fewer lanes, as in --solver simplex:lanes={lanes // 4}, or " if lanes > 4 else ""
        raise InputError(
            f"a pass needs {needed / GB:.3g} GB, and the device has {memory / GB:.3g} GB: "
            f"use {fewer}fewer --openings or --stages, or --device cpu"
        )
