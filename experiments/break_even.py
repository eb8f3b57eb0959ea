"""At how many rows HiGHS overtakes the simplex kernel, and whether `auto` picks the faster.

    taskset -c 0 python experiments/break_even.py [--quick] [--training]

The solvers, PDHG too, are timed on the same stage LPs, from a short run on a synthetic grid. Compilation is left out.
With --training, the two exact solvers each train on that grid instead, which suits thousands of rows.
"""

import argparse

import numpy as np

import jaxsddp
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.bench.machine import hardware
from jaxsddp.bench.stage_lps import SOLVERS, collect
from jaxsddp.bench.timing import time_solver, typical_batches
from jaxsddp.cli.terminal import print_table


def grid(rows, reservoirs, openings, stages=4):
    """A ring of buses with three plants each, and reservoirs spread round it. Each of these has one row."""
    rng, buses = np.random.default_rng(0), rows - reservoirs
    ring = np.eye(buses) - np.roll(np.eye(buses), 1, axis=0)
    sites = np.eye(buses)[:, np.arange(reservoirs) * buses // reservoirs]
    price, demand = rng.uniform(10, 200, (buses, 3)), rng.uniform(6, 14, buses)
    flow = 5 * buses / reservoirs
    model = jaxsddp.Model(f"grid of {rows} rows")
    for _ in range(stages):
        stage = model.stage()
        storage = stage.state("storage", reservoirs, initial=flow, upper=3 * flow)
        hydro, spill = stage.variable("hydro", reservoirs, upper=2 * flow), stage.variable("spill", reservoirs)
        thermal = stage.variable("thermal", buses, 3, upper=3, cost=price)
        deficit, link = (
            stage.variable("deficit", buses, cost=1000),
            stage.variable("link", buses, lower=-flow, upper=flow),
        )
        inflow = stage.random(
            flow * rng.lognormal(0, 0.4, (openings, 1)) * rng.lognormal(0, 0.2, (openings, reservoirs))
        )
        stage.constraint("water", storage.outgoing + hydro + spill == storage.incoming + inflow)
        stage.constraint("load", sites @ hydro + thermal.sum(1) + deficit + ring @ link == demand)
    return model.build()


def measure(rows, reservoirs, iterations, openings, seconds):
    problem = grid(rows, reservoirs, openings)
    batches = typical_batches(collect(problem, after=iterations, solver="highs")[1])
    timings = {name: time_solver(choose_solver(name, problem), batches, seconds) for name in SOLVERS}
    times = {name: timing.microseconds for name, timing in timings.items()}
    auto = choose_solver("auto", problem).name
    ratio = times[auto] / min(times["simplex"], times["highs"])
    fallbacks = " / ".join(f"{timing.fallbacks / timing.lps:.0%}" for timing in timings.values())
    return [str(rows), str(reservoirs), *(f"{time:,.0f}" for time in times.values()), auto, f"{ratio:.2f}", fallbacks]


def train_both(rows, reservoirs, iterations):
    problem = grid(rows, reservoirs, openings=10)
    runs = [jaxsddp.train(problem, iterations=iterations, solver=name) for name in ("simplex", "highs")]
    simplex, highs = (run.train_seconds - run.compile_seconds for run in runs)
    auto = jaxsddp.train(problem, iterations=1).solver
    return [str(rows), str(reservoirs), f"{simplex:.1f}", f"{highs:.1f}", f"{highs / simplex:.2f}", auto]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small size")
    parser.add_argument("--rows", type=int, nargs="+", default=[10, 20, 50, 75, 100, 150, 200, 500])
    parser.add_argument("--rows-a-state", type=float, default=5)
    parser.add_argument("--training", action="store_true", help="time 40 iterations, and not single batches")
    options = parser.parse_args()
    sizes, *effort = ([10], 3, 8, 0.05) if options.quick else (options.rows, 30, 48, 1.5)
    shapes = [(rows, max(1, round(rows / options.rows_a_state))) for rows in sizes]
    print(hardware())
    if options.training:
        header = ["Rows", "States", "Simplex, s", "HiGHS, s", "HiGHS / simplex", "Auto"]
        print_table(header, [train_both(*shape, 3 if options.quick else 40) for shape in shapes])
        return
    header = ["Rows", "States", *(f"{name}, us an LP" for name in SOLVERS), "Auto", "Auto / better", "Fallbacks"]
    print_table(header, [measure(*shape, *effort) for shape in shapes])


if __name__ == "__main__":
    main()
