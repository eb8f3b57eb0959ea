"""What one stage of a wide backward pass would launch and move on an H100. It needs no GPU, and gives no time.

python experiments/gpu_counts.py CASE [--json]

The case is trained on the CPU first. Then the GPU's code takes one stage of the next backward pass, and every program
that it calls is counted: building the LPs, solving and verifying them, assembling and adding the cuts, and the cuts
from reused duals. `h100.py` says what is counted, and what must be installed.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from h100 import MEMORY, Block, counted

import jaxsddp
from batchlp import Simplex
from jaxsddp.backend.memory import gpu_lanes, program_bytes
from jaxsddp.backend.programs import Programs
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.sddp.backward import backward_pass
from jaxsddp.sddp.budget import Budget
from jaxsddp.sddp.forward import forward_pass
from jaxsddp.sddp.iteration import init
from jaxsddp.sddp.plan import plan_iteration, sample_paths
from jaxsddp.sddp.trial_points import TrialPoints, choose_trial_points

JAX_SHARE = 0.75  # of a card's memory, by default
SMALL_STAGES = {"openings": 100, "paths": 1024, "trained": 512}
LARGE_STAGES = {"openings": 20, "paths": 64, "trained": 64}


@dataclass
class OneStep(Budget):
    step: int = 0

    def backwards(self, steps: int, paths: int, done: int, fixed: int | None) -> Iterator[tuple[int, int]]:
        yield self.step, paths


def next_trial_points(training: jaxsddp.Training, paths: int) -> tuple[TrialPoints, WarmStarts]:
    """Those of the next iteration, from a forward pass on the CPU, and the bases that this leaves."""
    context, state = init(training, Simplex(), paths, Budget())
    rng = np.random.default_rng(0)
    plan = plan_iteration(context, state, rng)
    forward = sample_paths(context, state, plan, rng, plan.moves)
    followed, starts = forward_pass(
        context.backend, forward, context.tables.initial, len(plan.parents), state.warm_starts, context.paths_a_batch
    )
    _, points = choose_trial_points(context, state._replace(warm_starts=starts), plan, followed, rng)
    return points, WarmStarts(starts.stacked()._replace(weight=None))


def count_stage(training: jaxsddp.Training, paths: int, stage: int, lanes: int) -> tuple[dict[str, Any], list[Block]]:
    """The counts of that stage, which is counted from one, and the programs and loops that they come from."""
    method = replace(training.method, selection=None, reuse_duals=bool(training.memory["borrowed"]))
    training = replace(training, method=method)
    points, starts = next_trial_points(training, paths)
    context, state = init(training, Simplex(lanes), paths, OneStep(step=stage - 1))
    plan = plan_iteration(context, state, np.random.default_rng(0))
    state = state._replace(warm_starts=starts).with_room(context, paths + plan.extra_points)
    before = np.array(state.cost_to_go.pools.sizes)
    blocks: list[Block] = []
    memory = []

    def call(_: Programs, function: Any, *arguments: Any, static: int = 0, donate: tuple[int, ...] = ()) -> Any:
        donate = tuple(index - static for index in donate)
        result, own, compiled = counted(partial(function, *arguments[:static]), *arguments[static:], donate=donate)
        blocks.extend([own[0]._replace(name=function.__name__), *own[1:]])
        memory.append(program_bytes(compiled))
        return result

    with mock.patch.object(Programs, "call", call):
        state, _ = backward_pass(context, state, plan, points)
    work = context.backend.work
    launches = sum(block.launches for block in blocks)
    counts = {
        "launches_a_stage": launches,
        "bytes_an_lp": round(sum(block.bytes for block in blocks) / work["lp_solves"]),
        "launches_an_lp": launches / work["lp_solves"],
        "waits_a_stage": sum(block.waits for block in blocks),
        "lps": work["lp_solves"],
        "lanes": lanes,
        "rows": context.tables.lp.matrix.shape[-2],
        "cuts": int(before[stage * state.cost_to_go.nodes]),
        "extra_trial_points": points.extra.shape[1],
        "cuts_added": int((np.asarray(state.cost_to_go.pools.sizes) - before).sum()),
        "pivots_an_lp": work["pivots"] / work["lp_solves"],
        "fallbacks": work["fallbacks"],
        "device_bytes": max(memory),
    }
    return counts, blocks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case")
    parser.add_argument("--stages", type=int, default=24)
    parser.add_argument("--stage", type=int, help="the one to count; by default a third of the way")
    parser.add_argument("--openings", type=int, help="100 by default, and 20 for stages of 100 rows or more")
    parser.add_argument("--paths", type=int, help="of the pass; 1,024 by default, and 64 for such stages")
    parser.add_argument("--trained", type=int, help="the paths before the pass; 512 by default, and 64 for such stages")
    parser.add_argument("--lanes", type=int, help="by default, those that the H100's memory holds")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    is_large = len(jaxsddp.load(options.case, stages=2).stages[-1].rows) >= 100
    sizes = LARGE_STAGES if is_large else SMALL_STAGES
    openings, paths, trained = (getattr(options, name) or default for name, default in sizes.items())

    problem = jaxsddp.load(options.case, stages=options.stages, openings=openings)
    training = jaxsddp.train(problem, solver=Simplex(), stop=jaxsddp.PathLimit(trained))
    lanes = options.lanes or gpu_lanes(problem, JAX_SHARE * MEMORY)
    with jax.enable_x64(True):
        counts, blocks = count_stage(training, paths, options.stage or max(2, options.stages // 3), lanes)
    if options.json:
        print(json.dumps(counts))
        return
    print(f"{'Program or loop':40} {'Trips':>7} {'Launches':>9} {'Waits':>7} {'KB an LP':>10}")
    for name, depth, trips, launches, moved, waits in blocks:
        print(f"{'  ' * depth + name:40} {trips:7} {launches:9} {waits:7} {moved / counts['lps'] / 1e3:10.1f}")
    print(*(f"{name}: {value:,.6g}" for name, value in counts.items()), sep="\n")


if __name__ == "__main__":
    main()
