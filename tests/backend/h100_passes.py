"""Compile the programs of an iteration of `brazil` for an H100, and print their launches. `test_gpu_path` runs this."""

import json
from functools import partial

import jax
import numpy as np

import jaxsddp
from batchlp import Simplex
from experiments.h100 import blocks_of, compile_for_h100
from jaxsddp.backend import passes
from jaxsddp.sddp.backward import Backward
from jaxsddp.sddp.budget import Budget
from jaxsddp.sddp.iteration import init
from jaxsddp.sddp.plan import plan_iteration, sample_paths
from jaxsddp.training.start import untrained

PATHS = 16

jax.config.update("jax_enable_x64", True)
solver = Simplex(4096)
problem = jaxsddp.load("brazil", stages=3, openings=100)
context, state = init(untrained(problem, jaxsddp.AVaR(), jaxsddp.Method(PATHS)), solver, PATHS, Budget())
rng = np.random.default_rng(0)
plan = plan_iteration(context, state, rng)
forward = sample_paths(context, state, plan, rng, plan.moves)
paths = forward.blank(context.tables.initial)
piece = Backward.of(context, plan, paths.states).piece(1, range(PATHS), context)
step = piece, piece.blank(state.cost_to_go), np.array(0)
starts = state.warm_starts.filled(solver.cold(jax.eval_shape(passes.build_all, *step)), len(context.tables.openings))

programs = {
    "forward": compile_for_h100(partial(passes.run_steps, solver), forward, paths, starts.stacked(), np.zeros(3, int)),
    "solve": compile_for_h100(partial(passes.solve_lps, solver), *step, starts.of_stage(0)),
    "update": compile_for_h100(passes.update, *step, passes.result_shapes(*step[:2], piece.size), donate=(1,)),
}
assert not any("callback" in program.as_text() for program in programs.values())
print(json.dumps({name: [block._asdict() for block in blocks_of(program)] for name, program in programs.items()}))
