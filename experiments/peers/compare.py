"""Train jaxsddp and Novomodelo on the same case files and the same cores, one after the other. Linux only.

    python -m venv peer && peer/bin/pip install novomodelo-python==0.23.2 pyarrow     # on Python 3.12 or later
    python experiments/peers/compare.py plants --iterations 100 --peer-python peer/bin/python
    python experiments/peers/compare.py plants --seconds 600 --cores 0,1 --peer-python peer/bin/python

With --iterations, both take one trial path an iteration. With --seconds, the peer takes a path for each core, and our
default method gets a share of its time. Both select cuts by level one. Each has a fresh process, and ours an empty
compile cache. The seconds are those of training, compilation included, without reading the case or writing the policy.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow.compute as pc
import pyarrow.parquet as pq
import systems
from peer_case import HOURS, write_peer_case
from records import Record, print_comparison

import jaxsddp
from jaxsddp import InputError
from jaxsddp.formats.novomodelo.conversion import is_novomodelo_case

HERE = Path(__file__).resolve().parent
MOST_ITERATIONS = 20_000  # the peer needs a limit on them even when it has one on time
SHAPING = ("system", "stages", "openings", "seed", "blocks", "copies", "demand", "iterations", "seconds")


def positive(kind: type) -> Callable[[str], Any]:
    def positive_number(text: str) -> Any:
        if not 0 < (value := kind(text)) < math.inf:
            raise ValueError(text)
        return value

    return positive_number


def cores(text: str) -> set[int]:
    allowed = sorted(os.sched_getaffinity(0))
    if not (chosen := set(map(int, text.split(",")))) <= set(allowed):
        raise argparse.ArgumentTypeError(f"this process may use only {','.join(map(str, allowed))}")
    return chosen


def parse() -> argparse.Namespace:
    common = argparse.ArgumentParser(add_help=False)
    limit = common.add_mutually_exclusive_group(required=True)
    limit.add_argument("--iterations", type=positive(int), help="for both programs")
    limit.add_argument("--seconds", type=positive(float), help="for the peer")
    common.add_argument("--share", type=positive(float), default=0.1, help="our share of --seconds; by default 0.1")
    common.add_argument("--cores", type=cores, default=str(min(os.sched_getaffinity(0))), help="as 0,1; by default one")
    common.add_argument("--solver", default="auto", help="ours")
    common.add_argument("--exact", action="store_true", help="we solve no relaxed stages, so our LPs are the peer's")
    common.add_argument("--peer-python", default=sys.executable, help="a Python that has novomodelo-python and pyarrow")
    common.add_argument("--peer-result", type=Path, metavar="FILE", help="read it from here, or else save it here")
    common.add_argument("--only", choices=["jaxsddp", "peer"], help="train just one")

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choose = parser.add_subparsers(dest="system", required=True)
    plants = choose.add_parser("plants", parents=[common], help="a synthetic system of 136 hydro plants")
    plants.add_argument("--blocks", type=int, choices=[1, len(systems.BLOCKS)], default=1, help="of load")
    plants.add_argument("--copies", type=positive(int), default=1, help="makes the system so many times as large")
    regions = choose.add_parser("four-regions", parents=[common], help="the Brazilian regions, with additive noise")
    regions.add_argument("source", metavar="DATA_DIR", help="the data of MSPPy's hydrothermal example")
    for generated, stages, openings in ((plants, 24, 20), (regions, 120, 100)):
        generated.add_argument("--stages", type=positive(int), default=stages)
        generated.add_argument("--openings", type=positive(int), default=openings)
        generated.add_argument("--seed", type=positive(int), default=1, help="of the tree")
    deck = choose.add_parser("deck", parents=[common], help="a Novomodelo case, as from `novomodelo-bridge convert`")
    deck.add_argument("source", metavar="CASE")
    deck.add_argument("--fitted", type=Path, metavar="OUT", help="the peer's output for it; by default made afresh")
    deck.add_argument("--openings", type=positive(int), help="in every stage, in place of the case's")
    deck.add_argument("--demand", type=positive(float), help="a factor on every load")
    return parser.parse_args()


def edit(path: Path, change: Callable[[dict[str, Any]], None]) -> None:
    document = json.loads(path.read_text(encoding="utf-8-sig"))
    change(document)
    path.write_text(json.dumps(document), encoding="utf-8")


def lay_out(options: argparse.Namespace, folder: Path) -> None:
    """The case that both read. A deck is copied, since its settings will change."""
    if options.system == "deck":
        copy_deck(Path(options.source), folder, options.openings)
        if options.demand:
            scale_loads(folder, options.demand)
        return
    tree = options.stages, options.openings, options.seed
    if options.system == "plants":
        case = systems.plants(*tree, copies=options.copies, blocks=options.blocks > 1)
    else:
        case = systems.with_additive_noise(jaxsddp.load_case(options.source), *tree)
    write_peer_case(case, folder)


def copy_deck(source: Path, folder: Path, openings: int | None) -> None:
    def branch(timeline: dict[str, Any]) -> None:
        for stage in timeline["stages"]:
            stage["num_openings"] = openings or stage["num_openings"]

    if not is_novomodelo_case(source):
        raise InputError(f"{source}: is not a Novomodelo case; `novomodelo-bridge convert newave` makes one of a deck")
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    edit(folder / "stages.json", branch)


def scale_loads(folder: Path, factor: float) -> None:
    path = folder / "scenarios" / "load_seasonal_stats.parquet"
    loads = pq.read_table(path)
    place = loads.schema.get_field_index("mean_mw")
    scaled = loads.set_column(place, loads.schema.field(place), pc.multiply(loads["mean_mw"], factor))
    pq.write_table(scaled, path, compression="zstd")


def configure(config: dict[str, Any], options: argparse.Namespace) -> None:
    """The peer's threads take a trial path each, or share the openings of the only one."""
    training, threads = config["training"], len(options.cores)
    rules = [{"type": "iteration_limit", "limit": options.iterations or MOST_ITERATIONS}]
    rules += [{"type": "time_limit", "seconds": options.seconds}] if options.seconds else []
    paths = threads if options.seconds else 1
    training |= {
        "selection": {"method": "sampled", "forward_passes": paths},
        "parallelism": {"backward_scheduler": {"method": "by_node" if paths < threads else "by_scenario"}},
        "stopping_rules": rules,
        "stopping_mode": "any",
    }
    if ((training.get("cut_selection") or {}).get("selection") or {}).get("method") != "level1":
        training["cut_selection"] = {"selection": {"method": "level1"}}
    source = training.get("scenario_source") or {}
    training["scenario_source"] = source | {"inflow": {"scheme": "in_sample"}}
    config |= {"simulation": {"enabled": False}, "exports": {"stochastic": True}}


def call(python: str, *arguments: object, **environment: str) -> None:
    done = subprocess.run([python, *map(str, arguments)], env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        last_words = done.stderr.strip().splitlines()[-8:]
        raise InputError("\n".join([f"{python} ended with status {done.returncode}:", *last_words]))


def check_peer(python: str) -> None:
    try:
        call(python, "-c", "import novomodelo, pyarrow")
    except (InputError, OSError):
        raise InputError(f"{python} cannot import novomodelo and pyarrow; name one that can by --peer-python") from None


def derived(options: argparse.Namespace, scratch: Path) -> Path:
    """The folder with the planes, inflow model and openings of a deck. The peer writes them when it has trained."""

    def one_iteration(config: dict[str, Any]) -> None:
        config["training"]["stopping_rules"] = [{"type": "iteration_limit", "limit": 1}]

    out = scratch / "out"
    if not out.exists():
        if options.fitted:
            return options.fitted
        check_peer(options.peer_python)
        edit(scratch / "case" / "config.json", one_iteration)
        train_peer(options, scratch)
    tree = Path("stochastic", "noise_openings.parquet")
    if options.fitted and not pq.read_table(options.fitted / tree).equals(pq.read_table(out / tree)):
        raise InputError(f"{options.fitted}: holds other openings than the peer draws for this case")
    return options.fitted or out


def train_ours(options: argparse.Namespace, scratch: Path, fitted: Path | None) -> Record:
    limit = {"iterations": options.iterations} if options.iterations else {"seconds": options.share * options.seconds}
    result, cache, choices = scratch / "ours.json", str(scratch / "cache"), limit | {"solver": options.solver}
    choices |= {"exact": options.exact}
    arguments = HERE / "train_ours.py", scratch / "case", fitted or "", result, json.dumps(choices)
    call(sys.executable, *arguments, JAX_COMPILATION_CACHE_DIR=cache, XDG_CACHE_HOME=cache, JAX_PLATFORMS="cpu")
    return Record(**json.loads(result.read_text(encoding="utf-8")))


def train_peer(options: argparse.Namespace, scratch: Path) -> Record:
    result = scratch / "peer.json"
    call(options.peer_python, HERE / "train_peer.py", scratch / "case", scratch / "out", result, len(options.cores))
    return Record(**json.loads(result.read_text(encoding="utf-8")))


def settings(options: argparse.Namespace) -> dict[str, Any]:
    """All that the peer's result depends on."""
    given = {name: value for name in SHAPING if (value := getattr(options, name, None))}
    source = {"source": str(Path(options.source).resolve())} if "source" in options else {}
    return given | source | {"cores": len(options.cores)}


def compare(options: argparse.Namespace, scratch: Path) -> None:
    saved, ours = options.peer_result, None
    peer = Record.load(saved, settings(options)) if saved and saved.exists() else None
    if peer_trains := not peer and options.only != "jaxsddp":
        check_peer(options.peer_python)
        if saved:
            saved.parent.mkdir(parents=True, exist_ok=True)
    lay_out(options, scratch / "case")
    edit(scratch / "case" / "config.json", lambda config: configure(config, options))
    if peer_trains:
        peer = train_peer(options, scratch)
        if saved:
            peer.save(saved, settings(options))
    if options.only != "peer":
        fitted = derived(options, scratch) if options.system == "deck" else None
        ours = train_ours(options, scratch, fitted)
    print(", ".join(f"{name} {value}" for name, value in settings(options).items()))
    print_comparison(ours, peer, unit=1 if options.system == "deck" else HOURS, same_work=bool(options.iterations))


def main() -> None:
    options = parse()
    os.sched_setaffinity(0, options.cores)  # both programs inherit it
    try:
        with tempfile.TemporaryDirectory() as scratch:
            compare(options, Path(scratch))
    except (jaxsddp.JaxsddpError, OSError, json.JSONDecodeError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
