"""The memory and the checkpoints of a run on a few stages, projected to a longer horizon. Linux only.

    python experiments/memory.py CASE [--fitted OUT] [--stages 14] [--openings 2] [--paths 1200] [--horizon 111]

Each stage gets the share of the limit on cuts that it would have in the longer run. Once that limit is reached, more
paths take no more memory. The projection scales all that a run on two stages does not need, with every pool full.
Tables are padded to a power of two, so the stages should fill as much of theirs as the horizon does.
The stages stay relaxed throughout, which saves most of the time and no memory.
"""

import argparse
import ctypes
import resource
import sys
import tempfile
import time
import warnings
from unittest import mock

import jaxsddp

jaxsddp.prepare_jax()

from jaxsddp.cli.terminal import print_table  # noqa: E402
from jaxsddp.risk.notation import parse_risk  # noqa: E402
from jaxsddp.runs import checkpoints  # noqa: E402
from jaxsddp.runs.run import COPIES, write_checkpoint  # noqa: E402
from jaxsddp.sddp.fidelity import Fidelity  # noqa: E402
from jaxsddp.sddp.selection import Limits  # noqa: E402

GB = 1e9
M_MMAP_THRESHOLD, LARGE_BLOCK = -3, 2**25  # glibc gives a freed block of this size back to the system
COPIES_IN_A_SAVE = 2  # of each cut: the snapshot's and the file's. The pools have room for it from the start


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(options, folder):
    case = jaxsddp.load_case(options.case, fitted=options.fitted)
    risk = parse_risk(case.risk or "expectation")
    scale = options.horizon / options.stages
    method = jaxsddp.Method(options.forward_paths, selection=jaxsddp.LevelOne(gigabytes=1 / scale))
    # The arrays of the longer run are larger, so they pass that threshold where ours would not.
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, int(LARGE_BLOCK / scale))
    jaxsddp.train(case.problem(2, options.openings), iterations=1, risk=risk, method=jaxsddp.Method(16))
    fixed = peak_bytes()

    saves = []

    def timed_save(run, folder):
        began = time.perf_counter()
        write_checkpoint(run, folder)
        cuts = sum(len(cuts.intercept) for by_node in run.policy.cuts for cuts in by_node)
        saves.append(((folder / COPIES[0]).stat().st_size, cuts, time.perf_counter() - began))

    never_exact = mock.patch.object(Fidelity, "after", lambda fidelity, *_, **__: fidelity)
    with never_exact, mock.patch.object(checkpoints, "write_checkpoint", timed_save):
        problem = case.problem(options.stages, options.openings)
        stop = jaxsddp.PathLimit(options.paths)
        run = checkpoints.train_run(problem, folder, source=case, stop=stop, risk=risk, method=method)

    size, cuts, _ = max(saves)
    limit = Limits.of(method.selection, run.policy).cuts
    a_cut = 8 * (run.trial_states[0].shape[1] + 1)
    lacking = a_cut * (options.horizon * (limit + options.forward_paths) - scale * cuts)
    files = sum(map(len, jaxsddp.open_run(folder).files.values()))
    memory = fixed + scale * (peak_bytes() - fixed) + COPIES_IN_A_SAVE * lacking
    checkpoint = files + scale * (size - files) + lacking
    print(f"{run.paths[-1]:,} paths, with a bound of {run.bound:.6g} and a limit of {limit:.0f} cuts a stage")
    print("Cuts kept:", *(len(by_node[0].intercept) for by_node in run.policy.cuts))
    print(f"Saving took {sum(seconds for *_, seconds in saves) / run.train_seconds:.1%} of the time")
    print_table(
        ["GB", "2 stages", f"{options.stages} stages", f"{options.horizon} stages, projected"],
        [
            ["Peak memory", f"{fixed / GB:.2f}", f"{peak_bytes() / GB:.2f}", f"{memory / GB:.1f}"],
            ["Largest checkpoint", "", f"{size / GB:.3f}", f"{checkpoint / GB:.2f}"],
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case")
    parser.add_argument("--fitted", help="the output of Novomodelo for a deck")
    counts = {"stages": 14, "openings": 2, "paths": 1200, "forward-paths": 200, "horizon": 111}
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    if not 2 < options.stages <= options.horizon:
        parser.error("the stages must be from 3 to the horizon")
    jaxsddp.use_threads(1)
    warnings.filterwarnings("ignore", "the cuts have reached their limit")
    try:
        with tempfile.TemporaryDirectory() as folder:
            measure(options, folder)
    except jaxsddp.JaxsddpError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
