"""What growing paths, reused duals and damping each add to the bound, in equal time and compilation aside.

    python experiments/variants.py [CASE ...] [--seconds 20]

The public cases are looked for in $JAXSDDP_DATA.
"""

import argparse
import os
import sys
from pathlib import Path

import jaxsddp

jaxsddp.prepare_jax()

from peers.systems import plants  # noqa: E402

from jaxsddp.cli.terminal import print_table  # noqa: E402
from jaxsddp.numerals import number  # noqa: E402

MSPLIB = "(06_1)_100", "(07_0)_D", "(15_0)_100", "(17_0)_100"
VARIANTS = {
    "Plain": jaxsddp.Method(1, damping=0),
    "Growing paths": jaxsddp.Method("growing", damping=0, reuse_duals=False, mean_value_start=False),
    "And reused duals": jaxsddp.Method("growing", damping=0, mean_value_start=False),
    "And damping": jaxsddp.Method("growing", damping=0.5, mean_value_start=False),
}


def posed(name: str) -> tuple[jaxsddp.Problem, jaxsddp.RiskMeasure]:
    data = Path(os.environ.get("JAXSDDP_DATA", "."))
    risk = jaxsddp.AVaR(weight=0.15, tail=0.05) if name == "four-regions-avar" else jaxsddp.Expectation()
    if name.startswith("four-regions"):
        return jaxsddp.load(data / "data" / "brazil", stages=120, openings=100), risk
    if name == "plants":
        return plants().problem(), risk
    return jaxsddp.load(data / "formats" / "msplib" / name if name in MSPLIB else name), risk


def row(name: str, seconds: float) -> list[str]:
    """A run that had to compile for more than a tenth of its time is made again."""
    problem, risk = posed(name)
    bounds = []
    for method in VARIANTS.values():
        jaxsddp.train(problem, iterations=2, risk=risk, method=method)
        run = jaxsddp.train(problem, seconds=seconds, risk=risk, method=method)
        if run.compile_seconds > seconds / 10:
            run = jaxsddp.train(problem, seconds=seconds, risk=risk, method=method)
        bounds.append(number(run.bound, digits=7))
    return [name, "lower" if problem.sign > 0 else "upper", *bounds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["four-regions", "four-regions-avar", "plants", *MSPLIB])
    parser.add_argument("--seconds", type=float, default=20)
    options = parser.parse_args()
    try:
        print_table(["Case", "Bound", *VARIANTS], [row(name, options.seconds) for name in options.cases])
    except jaxsddp.JaxsddpError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
