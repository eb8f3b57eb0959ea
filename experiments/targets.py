"""Whether two minutes with no options give a good policy. Each run has all the cores, so keep the machine quiet.

    python experiments/targets.py [PART ...]

The exit status is 1 if some target is missed.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import jaxsddp

CACHE = tempfile.TemporaryDirectory()  # an empty one, so that compilation counts
os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE.name
jaxsddp.prepare_jax()

from cases import BRAZIL, SUPPLY_CHAIN, model, problem_named  # noqa: E402
from gap_against_time import figures  # noqa: E402

SECONDS = 120
Outcome = tuple[bool, str]


def described(run: jaxsddp.Training) -> str:
    return f"{run.train_seconds:.0f} s, {run.paths[-1]:,} paths, {run.solver}, stop: {run.stop_reason}"


def supply_chain(**sizes: int) -> Outcome:
    """The bound is at least the mean-value one, and the policy costs at most 1.1 times a base-stock rule."""
    chain = model("supply_chain")
    data = chain.data(**SUPPLY_CHAIN | sizes)
    run = jaxsddp.train(chain.build(data))
    at_the_mean = SimpleNamespace(**vars(data) | {"demand": data.demand.mean(axis=1, keepdims=True)})
    bound = run.bound / chain.whole_tree(at_the_mean)
    cost = jaxsddp.simulate(run, 2000).estimate.mean / chain.base_stock(data)
    found = f"bound ÷ mean value {bound:.3f}, cost ÷ rule {cost:.3f}; {described(run)}"
    return bound >= 1 - 1e-8 and cost <= 1.1, found


def energy_system() -> Outcome:
    """The gap is under 10%, with the control variate and without. A rare scenario sheds load, so that takes many."""
    run = jaxsddp.train(problem_named("energy-system"))
    gap = jaxsddp.upper_bound(run, "controlled", 200).gap
    plain = jaxsddp.upper_bound(run, "statistical", 1000)
    gaps = f"gap {gap:.1%}, or {plain.gap:.1%} without the control variate"
    return max(gap, plain.gap) < 0.1, f"{gaps}, bound {run.bound:.5g}, cost {plain.mean:.5g}; {described(run)}"


def four_regions(seed: int) -> Outcome:
    """The gap is 4% or less."""
    run = figures([str(BRAZIL), "--stages", "120", "--openings", "100"], SECONDS, seed)
    cost = run["upper_bound"]
    found = f"gap {cost['gap']:.2%}, bound {run['bound']:.4g}, cost {cost['mean']:.4g}; {run['paths']:,} paths"
    return cost["gap"] <= 0.04, found


PARTS: dict[str, Callable[[], Outcome]] = {
    "supply-chain": supply_chain,
    "supply-chain-small": partial(supply_chain, products=6, lead=3, stages=16, openings=16),
    "supply-chain-long": partial(supply_chain, products=8, lead=2, stages=52, openings=20),
    "energy-system": energy_system,
    **{f"four-regions-{seed}": partial(four_regions, seed) for seed in range(3)},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default all: {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := [name for name in names if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(PARTS)}")
    missed = False
    try:
        for name in names:
            is_met, found = PARTS[name]()
            missed |= not is_met
            print(f"{name}: {'met' if is_met else 'MISSED'}: {found}", flush=True)
    except jaxsddp.JaxsddpError as error:
        sys.exit(str(error))
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
