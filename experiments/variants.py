"""What each heuristic adds on the whole set of cases, in equal time on one core.

    python experiments/variants.py [CASE ...] [--seconds S]

A cell has the bound and, under expectation, the policy's mean cost. A heuristic that did not run has an empty one.
"""

import argparse
import sys
import time

if __name__ == "__main__":  # training then counts its own work alone, whatever else the machine does
    time.perf_counter = time.process_time

import jaxsddp

jaxsddp.prepare_jax()

from cases import NAMES, problem_named, risk_of  # noqa: E402

from jaxsddp.cli.terminal import print_table  # noqa: E402
from jaxsddp.evaluation.bounds import scenarios_to_afford  # noqa: E402
from jaxsddp.numerals import number  # noqa: E402

SECONDS = {"four-regions": 30, "four-regions-avar": 30, "energy-system": 60}  # the others get 10
VARIANTS = {
    "Plain": jaxsddp.Method(1, damping=0, relax_stages=False),
    "Default": jaxsddp.Method(),
    "No mean-value start": jaxsddp.Method(mean_value_start=False),
    "No stabilisation": jaxsddp.Method(damping=0, trust_region=0),
    "No reused duals": jaxsddp.Method(reuse_duals=False),
}


def trained(name: str, problem: jaxsddp.Problem, method: jaxsddp.Method, seconds: float) -> jaxsddp.Training:
    """The seconds begin after the first iteration, which compiles. A run also ends once it has converged."""
    first = jaxsddp.train(problem, stop=FirstIteration(), risk=risk_of(name), method=method)
    converged = jaxsddp.Stall(1e-9, window=500)
    return jaxsddp.train(problem, seconds=first.train_seconds + seconds, stop=converged, start=first)


class FirstIteration:
    def fires(self, run: jaxsddp.Progress) -> bool:
        return run.iterations > 0


def cell(run: jaxsddp.Training) -> str:
    bound = number(run.bound, digits=5)
    if not isinstance(run.policy.risk, jaxsddp.Expectation):
        return bound
    cost = jaxsddp.simulate(run, scenarios_to_afford(run.policy.problem) // 2).estimate.mean
    return f"{bound} / {number(cost, digits=5)}"


def row(name: str, seconds: float) -> list[str]:
    problem = problem_named(name)
    default = trained(name, problem, VARIANTS["Default"], seconds)
    from_mean_value = bool(default.memory["mean_value_start"])
    differs = {
        "Plain": True,
        "No mean-value start": from_mean_value,
        "No stabilisation": default.method.damping_on(problem, from_mean_value)
        or default.method.trust_region_on(problem, from_mean_value),
        "No reused duals": default.memory["borrowed"],
    }
    runs = {each: trained(name, problem, VARIANTS[each], seconds) for each in differs if differs[each]}
    runs["Default"] = default
    cells = [
        name,
        "min" if problem.sign > 0 else "max",
        *(cell(runs[each]) if each in runs else "" for each in VARIANTS),
    ]
    print(*cells, sep=" | ", file=sys.stderr, flush=True)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=NAMES)
    parser.add_argument("--seconds", type=float, help="for each run; by default 10, or more on the largest cases")
    options = parser.parse_args()
    jaxsddp.use_threads(1)
    try:
        rows = [row(name, options.seconds or SECONDS.get(name, 10)) for name in options.cases]
        print_table(["Case", "Sense", *VARIANTS], rows)
    except jaxsddp.JaxsddpError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
