"""The seconds that a policy's decisions take under `vmap`, once compiled, and how far they are from `decide`'s.

    python experiments/policy_function.py [CASE] [--stages 12] [--openings 20] [--paths 500] [--decisions 10000]

The states are those that simulated paths bring into the middle stage, in no order, each with a random opening.
"""

import argparse
import time

import numpy as np

import jaxsddp

COMPARED = 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default="brazil", help="the four regions; by default the synthetic ones")
    for name, default in (("stages", 12), ("openings", 20), ("paths", 500), ("decisions", 10_000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    jaxsddp.prepare_jax()
    import jax

    problem = jaxsddp.load(options.case, stages=options.stages, openings=options.openings)
    policy = jaxsddp.train(problem, stop=jaxsddp.PathLimit(options.paths)).policy
    stage = options.stages // 2
    states = jaxsddp.simulate(policy, options.decisions, steps=stage).states[:, -1]
    openings = np.random.default_rng(0).integers(options.openings, size=options.decisions)

    function = jaxsddp.as_function(policy)
    decide_all = jax.jit(jax.vmap(function.decide, (None, 0, 0)))
    with jax.enable_x64(True):
        actions = jax.device_get(decide_all(stage, states, openings))
        seconds = []
        for _ in range(5):
            began = time.perf_counter(), time.process_time()
            jax.block_until_ready(decide_all(stage, states, openings))
            seconds.append(np.subtract((time.perf_counter(), time.process_time()), began))
    wall, busy = np.median(seconds, axis=0)
    print(f"{options.decisions} decisions under {len(policy.cuts[stage + 1][0].intercept)} cuts")
    print(f"{wall:.3f} s, and {busy:.3f} s of CPU time; {np.count_nonzero(~actions.feasible)} not solved")

    singly = [jaxsddp.decide(policy, stage, states[at], opening=openings[at]) for at in range(COMPARED)]
    for name in ("outgoing", "cost"):
        theirs = np.array([getattr(decision, name) for decision in singly])
        apart = np.abs(getattr(actions, name)[:COMPARED] - theirs).max() / np.abs(theirs).max()
        print(f"{name}: the first {COMPARED} differ from decide's by at most {apart:.1e} of the largest")


if __name__ == "__main__":
    main()
