"""What fits on a GPU."""

from __future__ import annotations

from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.model.problem import Problem

GB = 1e9
MOST_LANES = 4096
LANES_SHARE, LANES_BYTES = 0.25, 2.5 * GB  # of the device's memory, and at most. The rest is for tables and cuts


def device_bytes(device: Any) -> float:
    """The memory that JAX may use there. It is infinite on a CPU, which does not tell."""
    return (device.memory_stats() or {}).get("bytes_limit", float("inf"))


def gpu_lanes(problem: Problem, memory: float) -> int:
    """As many as fit, in a power of two. Each holds some copies of a dense inverse, of its slots and of its vectors."""
    slots, width = len(problem.states) + 10, len(problem.states) + len(problem.exogenous_states) + 2
    basis = max(len(stage.rows) for stage in problem.stages) + slots
    variables = max(len(stage.columns) for stage in problem.stages) + basis
    a_lane = 8 * (8 * basis**2 + 8 * slots * width + 40 * variables + 24_000)  # the last is for pricing
    fit = int(min(LANES_SHARE * memory, LANES_BYTES) // a_lane)
    return min(MOST_LANES, 1 << max(0, fit.bit_length() - 1))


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
