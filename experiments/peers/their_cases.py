"""Novomodelo's bound and our optimum on every small case of that program under a folder.

    python experiments/peers/their_cases.py FOLDER [--iterations 40]

FOLDER is, for example, the unpacked source package of novomodelo-python, which has the fixtures of its tests.
"""

import argparse
import math
import tempfile
import warnings
from pathlib import Path

import novomodelo

import jaxsddp
from jaxsddp.risk.notation import parse_risk


def compare(folder, out, iterations):
    limit = [{"type": "iteration_limit", "limit": iterations}]
    settings = {"exports.stochastic": True, "training.stopping_rules": limit}
    try:
        theirs = (
            novomodelo.Study(folder, output_dir=out, threads=1, config_overrides=settings).train().final_lower_bound
        )
    except novomodelo.errors.NovomodeloError as error:
        return f"Novomodelo refuses it: {error}"
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            case = jaxsddp.load_case(folder, fitted=out)
    except jaxsddp.InputError as error:
        return f"we refuse it: {error}"
    ours = jaxsddp.exact(case.problem(), parse_risk(case.risk or "expectation"))
    if math.isclose(ours, theirs, rel_tol=1e-7):
        return f"both give {ours:,.4f}"
    return "\n  ".join([f"ours is {ours:,.4f}, and Novomodelo's {theirs:,.4f}", *(str(each.message) for each in said)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--iterations", type=int, default=40)
    options = parser.parse_args()
    for folder in sorted(path.parent for path in options.folder.rglob("config.json")):
        with tempfile.TemporaryDirectory() as out:
            print(f"{folder.name}: {compare(folder, out, options.iterations)}".replace(f"{folder}/", ""))


if __name__ == "__main__":
    main()
