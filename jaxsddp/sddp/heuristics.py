"""Where each heuristic of a `Method` runs: never if it is False, where it is valid if True, and else where it pays."""

from __future__ import annotations

import warnings

import numpy as np

from jaxsddp.backend.executor import Backend
from jaxsddp.cuts.dual_planes import RandomRows
from jaxsddp.cuts.dual_reuse import reuse_pays
from jaxsddp.cuts.float32_pricing import LARGE_POOL
from jaxsddp.model.problem import Problem
from jaxsddp.presolve import Tables, Units
from jaxsddp.presolve.relaxation import relaxed, relaxing_pays
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.result import MEAN_VALUE_START, Training
from jaxsddp.sddp.schedule import FEWEST_PATHS_TO_REUSE


def rows_for_dual_reuse(method: Method, problem: Problem, tables: Tables, fixed_paths: int | None) -> RandomRows | None:
    """The rows in which the openings differ, or None if duals are not reused."""
    if method.reuse_duals is False or (fixed_paths and not method.reuse_duals):
        return None
    is_plain = method.cuts == "single" and not method.stores_weights and problem.is_linear and not problem.cycle
    rows = RandomRows.of(tables) if is_plain and (fixed_paths or np.inf) >= FEWEST_PATHS_TO_REUSE else None
    if method.reuse_duals and rows is None:
        _warn(
            "reuse_duals",
            f"growing paths or {FEWEST_PATHS_TO_REUSE} or more, single cuts without weights, and a linear problem with "
            "no cycle or lattice whose openings differ only in right-hand sides",
        )
    return rows if rows and (method.reuse_duals or reuse_pays(tables, rows)) else None


def relaxed_tables(
    start: Training, tables: Tables, units: Units, lower_bounds: np.ndarray, reuses_duals: bool
) -> Tables | None:
    """The tables of the relaxed stages, or None if every iteration solves the exact ones.

    The cuts of a mean-value start come from the exact stages, and those of a relaxation would lie below them.
    """
    method = start.method
    problem = start.policy.problem
    pays = relaxing_pays(tables) and not start.memory.get(MEAN_VALUE_START)
    if not (pays if method.relax_stages is None else method.relax_stages):
        return None
    is_bounded = problem.is_linear and np.isfinite(lower_bounds).all()  # or what is relaxed may be what stops a ray
    may_merge = not (reuses_duals or method.robust)  # each of them names rows by their place
    found = relaxed(problem, tables, units, may_merge) if is_bounded else None
    if method.relax_stages and found is None:
        _warn("relax_stages", "a linear problem that is bounded below, with load blocks or slight costs, none random")
    return found


def float32_from(method: Method, problem: Problem, tables: Tables, backend: Backend, reuses_duals: bool) -> int | None:
    """The size of pool from which it is priced in float32, or None if none is."""
    one_pool_a_stage = tables.probabilities.shape[1] == 1 and method.cuts == "single"
    is_possible = one_pool_a_stage and problem.is_linear and backend.suits_float32_pricing
    if method.float32_pricing is None:
        return LARGE_POOL if is_possible and reuses_duals else None
    if method.float32_pricing and not is_possible:
        _warn("float32_pricing", "single cuts, a linear problem with no lattice, and a JAX solver of one LP at a time")
    return 0 if is_possible and method.float32_pricing else None


def _warn(heuristic: str, needs: str) -> None:
    warnings.warn(f"the run goes without {heuristic}, which needs {needs}", stacklevel=6)
