"""Our own inflow model and production planes against those that Novomodelo fitted to the same case.

    python experiments/own_fits.py CASE OUT [--no-planes]

CASE is a Novomodelo case with one opening a stage, and OUT that program's output with "exports": {"stochastic": true}.
The planes are compared by the optimum of the whole horizon, which takes a few minutes for the Brazilian deck.
"""

import argparse
from dataclasses import replace

import numpy as np

import jaxsddp
from jaxsddp.cli.terminal import print_table
from jaxsddp.inflows import fit
from jaxsddp.inflows.fitting import family

RUNS, YEARS, WARM_UP = 100, 20, 4


def variation(inflows, production):
    """The standard deviation of the system's inflow energy over its mean: of a year, and of the average month."""
    energy = inflows @ production
    yearly = energy.sum(axis=1)
    return f"{yearly.std() / yearly.mean():.3f}", f"{np.mean(energy.std(axis=0) / energy.mean(axis=0)):.3f}"


def synthetic(model):
    return model.simulate(12 * YEARS, RUNS)[:, 12 * WARM_UP :].reshape(-1, 12, len(model.names))


def compare_inflows(own, peer):
    # Each plant has a site of its own, whose water passes that plant and all those below it.
    down_the_river = peer.system.to_the_sea(peer._outline.planes.nominal_production)
    production = np.array([down_the_river[site] for site in own.inflows.names])
    by_residuals = fit(own.history, family(own.inflows), order=6, annual=True, gaps="skip")
    sources = {
        "History": own.history.inflows[~np.isnan(own.history.inflows).any(axis=(1, 2))],
        "Ours, with the annual correlation": synthetic(own.inflows),
        "Ours, with the residuals' correlation": synthetic(by_residuals),
        "Novomodelo's": synthetic(peer.inflows),
    }
    rows = [[name, *variation(inflows, production)] for name, inflows in sources.items()]
    print_table(["Inflow energy", "By year", "By month"], rows)


def compare_planes(own, peer):
    theirs, ours = (jaxsddp.exact(case.problem()) for case in (peer, replace(peer, system=own.system)))
    print(f"The optimum is {theirs:,.0f} with Novomodelo's planes, and {ours:,.0f} with ours: {ours / theirs - 1:+.2%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case")
    parser.add_argument("out")
    parser.add_argument("--no-planes", action="store_true", help="compare only the inflows")
    options = parser.parse_args()
    own, peer = jaxsddp.load_case(options.case), jaxsddp.load_case(options.case, fitted=options.out)
    compare_inflows(own, peer)
    if not options.no_planes:
        compare_planes(own, peer)


if __name__ == "__main__":
    main()
