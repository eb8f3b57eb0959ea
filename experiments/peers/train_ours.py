"""Our side, run by compare.py in a fresh process: train_ours.py CASE FITTED RESULT OPTIONS, the last in JSON."""

import json
import sys
from pathlib import Path

import jaxsddp


def main(folder: str, fitted: str, result: str, options: str) -> None:
    jaxsddp.prepare_jax()
    from jaxsddp.risk.notation import parse_risk

    case = jaxsddp.load_case(folder, fitted=fitted or None)
    choices = json.loads(options)
    method = jaxsddp.Method(relax_stages=False if choices.pop("exact", False) else None)
    training = jaxsddp.train(case.problem(), risk=parse_risk(case.risk or "expectation"), method=method, **choices)
    record = {
        "program": f"jaxsddp, {training.solver}",
        "seconds": training.seconds.tolist(),
        "bounds": training.bounds.tolist(),
        "paths": int(training.paths[-1]),
        "lps": int(training.lp_solves),
        "pivots": int(training.pivots),
        "fallbacks": int(training.fallbacks),
        "compile_seconds": training.compile_seconds,
    }
    Path(result).write_text(json.dumps(record), encoding="utf-8")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except jaxsddp.JaxsddpError as error:
        sys.exit(str(error))
