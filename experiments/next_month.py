"""What a warm start from last month's run is worth when every fuel price has moved.

    python experiments/next_month.py CASE [--stages 24] [--openings 20] [--paths 500] [--change 0.1] [--seeds 3]
        [--sampling uniform]

Each price moves by its own random share, from half of --change down to one and a half times it up. The new study
starts a month later, from a simulated state, and ends on the same date.
It is trained under the case's own risk measure: cold for --paths and for half, and warm for a quarter and for half.
"""

import argparse
import tempfile
from dataclasses import replace

import numpy as np

import jaxsddp
from jaxsddp.cli import specs
from jaxsddp.cli.terminal import print_table
from jaxsddp.hydro.variants import with_initial_storage
from jaxsddp.risk.notation import parse_risk
from jaxsddp.runs.rolling import warm_start


def after_one_month(case, policy):
    """The case with the storage and the inflows that one simulated month leaves, and the next month's inflows known."""
    path, lakes = jaxsddp.simulate(policy, 1, steps=2, solver="highs").states[0], len(policy.problem.states)
    recent, following = (state[lakes:].reshape(case.inflows.order, -1) for state in path)
    stored = {lake.name: float(amount) for lake, amount in zip(case.system.reservoirs, path[0], strict=False)}
    known = case.first_inflows and tuple(following[0].tolist())
    case = replace(case, recent_inflows=tuple(map(tuple, recent[::-1].tolist())), first_inflows=known)
    return with_initial_storage(case, stored)


def a_month_later(case, change):
    rng, system = np.random.default_rng(0), case.system
    factors = {plant.name: 1 + change * rng.uniform(-0.5, 1.5) for plant in system.thermal}
    thermal = tuple(replace(plant, cost=plant.cost * factors[plant.name]) for plant in system.thermal)

    def earlier(rules):
        return tuple(replace(rule, first=rule.first - 1, last=rule.last and rule.last - 1) for rule in rules)

    changes = (
        replace(each, value=each.value * factors[each.name]) if (each.kind, each.field) == ("thermal", "cost") else each
        for each in system.changes
    )
    dated = {"changes": earlier(changes), "planes": earlier(system.planes), "constraints": earlier(system.constraints)}
    system = replace(system, thermal=thermal, **dated)
    return replace(case, system=system, stages=case.stages - 1, start_month=case.start_month + 1, noise=case.noise[1:])


def row(name, problem, paths, seeds, **settings):
    """Means over the seeds of the trial paths."""
    runs = [jaxsddp.train(problem, stop=[jaxsddp.PathLimit(paths)], seed=seed, **settings) for seed in range(seeds)]
    bounds = [run.bound for run in runs]
    figures = np.mean([[run.lp_solves, run.pivots, run.train_seconds - run.compile_seconds] for run in runs], axis=0)
    lps, pivots, seconds = f"{figures[0]:,.0f}", f"{figures[1]:,.0f}", f"{figures[2]:.1f}"
    return [name, str(paths), f"{np.mean(bounds):.4e}", f"{np.ptp(bounds) / np.mean(bounds):.1%}", lps, pivots, seconds]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case")
    defaults = {"stages": 24, "openings": 20, "paths": 500, "change": 0.1, "seeds": 3, "sampling": "uniform"}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    jaxsddp.prepare_jax()
    case = replace(jaxsddp.load_case(options.case), stages=options.stages + 1, openings=(options.openings,))
    case, paths = replace(case, study_stages=None), options.paths
    risk = parse_risk(case.risk or "expectation")
    settings = {"risk": risk, "method": jaxsddp.Method(sampling=specs.sampler(options.sampling))}
    earlier = jaxsddp.train(case.problem(), stop=[jaxsddp.PathLimit(paths)], **settings)
    later = a_month_later(after_one_month(case, earlier.policy), options.change)
    with tempfile.TemporaryDirectory() as folder:
        jaxsddp.save_run(earlier, folder, source=case)
        start = warm_start(folder, later.problem(), risk, source=later)
    rows = [row("cold", start.problem, paths // share, options.seeds, **settings) for share in (2, 1)]
    rows += [row("warm", start.problem, paths // share, options.seeds, start=start, **settings) for share in (4, 2)]
    print_table(["Start", "Paths", "Bound", "Its range", "LPs", "Pivots", "Seconds"], rows)


if __name__ == "__main__":
    main()
