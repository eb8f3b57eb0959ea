"""Two processes of one core each against one, and a projection to many cores. Linux only.

    python experiments/processes.py CASE [--fitted OUT] [--stages 6] [--paths 16] [--cuts 550] [--exact]

Each layout runs two iterations, and the second is timed, compilation aside. Every pool first gets some cuts that never
bind, so that it is as full as in a long run. The one process also counts the CPU time of each piece of a pass. The rest
of its time is serial: every process of a cluster repeats it.
"""

import argparse
import json
import math
import os
import socket
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from statistics import mean
from unittest import mock

import numpy as np

import jaxsddp

jaxsddp.prepare_jax()

from jaxsddp.backend.executor import Backend  # noqa: E402
from jaxsddp.backend.processes import bytes_received  # noqa: E402
from jaxsddp.cli.terminal import print_table  # noqa: E402
from jaxsddp.model.policy import Cuts  # noqa: E402
from jaxsddp.presolve.lower_bounds import proven_lower_bounds  # noqa: E402
from jaxsddp.risk.notation import parse_risk  # noqa: E402
from jaxsddp.training.start import untrained  # noqa: E402

STAGES, PASSES, PATHS = 111, 20, 512  # of the projected run
BYTES_A_SECOND = 1e9  # that its network is taken to carry. An exchange moves each byte twice


def with_idle_cuts(training, count):
    """With so many flat cuts in each pool, at the lower bound of its cost-to-go."""
    policy = training.policy
    slopes = np.zeros((count, training.trial_states[0].shape[1]))
    bounds = policy.problem.sign * proven_lower_bounds(policy.problem)
    cuts = (Cuts(np.full(count, bound), slopes, np.zeros(count, bool)) for bound in bounds)
    return replace(
        training,
        policy=replace(policy, cuts=tuple((each,) * len(old) for old, each in zip(policy.cuts, cuts, strict=False))),
    )


def second_iteration(options):
    """Train as one process, and return what the second iteration took."""
    jaxsddp.use_devices("cpu", cluster=options.cluster)
    case = jaxsddp.load_case(options.case, fitted=options.fitted)
    problem = case.problem(options.stages, options.openings)
    method = jaxsddp.Method(options.paths, selection=None, relax_stages=False if options.exact else None)
    start = with_idle_cuts(untrained(problem, parse_risk(case.risk or "expectation"), method), options.cuts)
    marks, pieces, untimed_map = [], [], Backend.map

    def timed_map(backend, work, items, starts):
        def timed(item, starts):
            began = time.process_time()
            outcome = work(item, starts)
            pieces[-1].append(time.process_time() - began)
            return outcome

        pieces.append([])
        return untimed_map(backend, timed, items, starts)

    def mark(run):
        marks.append(np.array([run.context.budget.working_seconds, time.process_time(), bytes_received()]))
        if run.iterations == 1:
            pieces.clear()

    with mock.patch.object(Backend, "map", timed_map):
        run = jaxsddp.train(problem, iterations=2, start=start, observe=mark)
    seconds, cpu, received = marks[1] - marks[0]
    return {"seconds": seconds, "cpu": cpu, "bytes": received, "pieces": pieces, "bound": run.bound}


def launch(cores):
    """Run a process on each of these cores, and return what the first measured."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        cluster = f"coordinator=127.0.0.1:{probe.getsockname()[1]},processes={len(cores)}"
    runs = []
    for rank, core in enumerate(cores):
        os.sched_setaffinity(0, {core})  # the process inherits it
        command = [sys.executable, *sys.argv, "--cluster", f"{cluster},process_id={rank}"]
        runs.append(subprocess.Popen(command, stdout=subprocess.PIPE))
    outputs = [run.communicate()[0] for run in runs]
    if any(run.returncode for run in runs):
        sys.exit(1)
    return json.loads(outputs[0])


def report(options, one, two):
    rows = [
        [name, f"{run['seconds']:.2f}", f"{run['cpu']:.2f}", f"{run['bound']:.12g}"]
        for name, run in (("1", one), ("2", two))
    ]
    print_table(["Processes", "Seconds", "CPU seconds of the first", "Bound"], rows)
    forward, *backward, _ = one["pieces"]  # the first stage has one piece, however many the paths are
    serial = one["cpu"] - sum(map(sum, one["pieces"]))
    a_cut = options.paths * options.stages
    slowest = mean(max(times) / mean(times) for times in backward)
    print(f"Two processes over one: {one['seconds'] / two['seconds']:.2f}")
    print(f"Serial share: {serial / one['cpu']:.2%}. The slowest piece of a stage takes {slowest:.2f} times the mean")
    print(f"Exchanged for each path and stage: {2 * two['bytes'] / a_cut / 1e3:.1f} KB")

    def seconds_a_stage(cores):
        def shared(pieces, seconds):
            return seconds * (math.ceil(pieces * PATHS / options.paths / cores) + (slowest - 1) * (cores > 1))

        exchange = 2 * 2 * two["bytes"] / BYTES_A_SECOND * (cores > 1)
        going_back = shared(len(backward[0]), mean(map(mean, backward)))
        return shared(len(forward), mean(forward) / options.stages) + going_back + (serial + exchange) * PATHS / a_cut

    print(f"\nA projection to {PASSES} passes of {PATHS} paths over {STAGES} stages:")
    hours = {cores: PASSES * STAGES * seconds_a_stage(cores) / 3600 for cores in (1, 64, 512)}
    print_table(["Cores", "Hours", "Speed-up"], [[str(n), f"{h:.2f}", f"{hours[1] / h:.0f}"] for n, h in hours.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case")
    parser.add_argument("--fitted", help="the output of Novomodelo for a deck")
    parser.add_argument("--stages", type=int, default=6)
    parser.add_argument("--openings", type=int, default=20)
    parser.add_argument("--paths", type=int, default=16, help="in each iteration, enough for two pieces or more")
    parser.add_argument("--cuts", type=int, default=550, help="that each pool has from the start")
    parser.add_argument("--exact", action="store_true", help="solve no relaxed stages")
    parser.add_argument("--cluster", help=argparse.SUPPRESS)
    options = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if options.cluster:
        warnings.simplefilter("ignore")
        try:
            print(json.dumps(second_iteration(options)))
        except jaxsddp.JaxsddpError as error:
            sys.exit(str(error))
    elif len(cores) < 2 or options.stages < 2:
        sys.exit("this experiment needs two cores and two stages, or more")
    elif len((one := launch(cores[:1]))["pieces"]) != options.stages + 1:
        sys.exit("the passes were not cut into plain pieces: take more --paths, or a case with larger LPs")
    else:
        report(options, one, launch(cores[:2]))


if __name__ == "__main__":
    main()
