"""How much faster the default method trains on all cores than on one, compilation aside.

    python experiments/cores.py [CASE] [--stages 120] [--openings 100] [--paths 200] [--rounds 3]

With no case it takes the synthetic system of 136 plants. Every run does the same work and ends with the same bound.
One thread and all take turns, since a machine's pace drifts, after a first run that compiles.
"""

import argparse
import sys
from statistics import median

import jaxsddp

jaxsddp.prepare_jax()

from peers.systems import plants  # noqa: E402

from jaxsddp.backend.threads import threads_in_use  # noqa: E402
from jaxsddp.cli.terminal import print_table  # noqa: E402
from jaxsddp.numerals import number  # noqa: E402


def compare(options):
    tree = {name: value for name in ("stages", "openings") if (value := getattr(options, name))}
    problem = jaxsddp.load(options.case, **tree) if options.case else plants(**tree).problem()

    def train(threads):
        jaxsddp.use_threads(threads)
        return jaxsddp.train(problem, stop=jaxsddp.PathLimit(options.paths), solver=options.solver)

    cores = threads_in_use()
    first = train(cores)
    print(f"{problem.name}, {first.solver}: {first.paths[-1]:,} trial paths and {first.lp_solves:,} LPs")
    rows, gains = [], []
    for turn in range(options.rounds):
        runs = train(1), train(cores)
        one, every = (run.train_seconds - run.compile_seconds for run in runs)
        gains.append(one / every)
        bounds = (number(run.bound, digits=10) for run in runs)
        rows.append([str(turn + 1), f"{one:.2f}", f"{every:.2f}", f"{gains[-1]:.2f}", *bounds])
    print_table(["Round", "Seconds on 1", f"Seconds on {cores}", "Speed-up", "Bound on 1", f"Bound on {cores}"], rows)
    print(f"Median speed-up: {median(gains):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?")
    parser.add_argument("--stages", type=int)
    parser.add_argument("--openings", type=int)
    parser.add_argument("--paths", type=int, default=200, help="trial paths in each run")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--solver", default="auto")
    options = parser.parse_args()
    if any(value is not None and value < 1 for value in (options.stages, options.openings, options.rounds)):
        parser.error("stages, openings and rounds must be at least 1")
    if threads_in_use() < 2:
        sys.exit("this experiment needs two cores or more")
    try:
        compare(options)
    except jaxsddp.JaxsddpError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
