"""What a second core gives at 1,000 openings, beside what it gives to two separate runs. Linux only.

    python experiments/cores.py [--rounds 5] [options of `jaxsddp train`, such as --iterations 300]

Two separate runs share nothing but the machine, so their gain is the most that a second core can give here. The
layouts take turns, in several rounds, since a machine's pace drifts.
"""

import argparse
import json
import os
import subprocess
import sys
from statistics import median

from jaxsddp.cli.terminal import print_table


def launch(cores, size):
    command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, "-m", "jaxsddp", "train", "brazil", *size]
    command += ["--solver", "simplex", "--device", "cpu", "--devices", str(len(cores)), "--simulations", "0", "--json"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def microseconds_an_lp(runs):
    """Of all these runs together, compilation aside."""
    outputs = [run.communicate()[0] for run in runs]
    if any(run.returncode for run in runs):
        sys.exit("a run failed")
    results = map(json.loads, outputs)
    return 1e6 / sum(result["lp_solves"] / (result["train_seconds"] - result["compile_seconds"]) for result in results)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="a size that only shows that the script works")
    arguments, options = parser.parse_known_args()
    small = ["--stages", "3", "--openings", "20", "--iterations", "3"]
    size = [*(small if arguments.quick else ["--stages", "12", "--openings", "1000"]), *options]
    if len(cores := sorted(os.sched_getaffinity(0))[:2]) < 2:
        sys.exit("this experiment needs two cores")
    layouts = {"One core": [cores[:1]], "Two cores": [cores], "Two separate runs": [cores[:1], cores[1:]]}
    times = {name: [] for name in layouts}
    for _ in range(1 if arguments.quick else arguments.rounds):
        for name, runs in layouts.items():
            times[name].append(microseconds_an_lp([launch(each, size) for each in runs]))
    rows = []
    for name, own in times.items():
        gains = [alone / time for alone, time in zip(times["One core"], own, strict=True)]
        rows.append([name, f"{median(own):.1f}", f"{median(gains):.2f}", f"{min(gains):.2f} to {max(gains):.2f}"])
    print_table(["", "us an LP", "Speed-up", "Its range"], rows)


if __name__ == "__main__":
    main()
