"""What a second core gives at 1,000 openings, beside what it gives to two separate runs. Linux only.

    python experiments/cores.py [--quick]

Two separate runs share nothing but the machine, so their gain is the most that a second core can give here.
"""

import argparse
import json
import os
import subprocess
import sys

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
    parser.add_argument("--quick", action="store_true", help="a size that only shows that the script works")
    stages, openings, iterations = (3, 20, 3) if parser.parse_args().quick else (12, 1000, 200)
    size = ["--stages", str(stages), "--openings", str(openings), "--iterations", str(iterations)]
    if len(cores := sorted(os.sched_getaffinity(0))[:2]) < 2:
        sys.exit("this experiment needs two cores")
    layouts = {"One core": [cores[:1]], "Two cores": [cores], "Two separate runs": [cores[:1], cores[1:]]}
    times = {name: microseconds_an_lp([launch(each, size) for each in runs]) for name, runs in layouts.items()}
    rows = [[name, f"{time:.1f}", f"{times['One core'] / time:.2f}"] for name, time in times.items()]
    print_table(["", "us an LP", "Speed-up"], rows)


if __name__ == "__main__":
    main()
