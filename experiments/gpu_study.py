"""The whole study of a GPU beside the same machine's cores, in under eight minutes. It leaves a page and a JSON file.

    python experiments/gpu_study.py $BRAZIL --out gpu-study

Each part is a command of jaxsddp in a process of its own, with an empty compile cache and a limit on its time. So a
part that fails or hangs costs only itself. The page and the file are written again after each part.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxsddp import JaxsddpError
from jaxsddp.bench.scaling import Scaling
from jaxsddp.bench.timing import Timing
from jaxsddp.formats.output import check_free, write_atomically
from jaxsddp.numerals import number
from jaxsddp.report import html

FILES = "gpu-study.json", "gpu-study.html"
Found = dict[str, Any]


class Part(NamedTuple):
    title: str
    machine: str
    arguments: list[str]
    most_seconds: float


def parts(case: str, device: str) -> list[Part]:
    """Their limits add up to 465 seconds."""
    on = {
        "GPU": ["--device", device],
        "All cores": ["--device", "cpu"],
        "One core": ["--device", "cpu", "--threads", "1"],
    }
    check = ["check", case, *shlex.split("--stages 12 --openings 100 --samples 200 --solver simplex")]
    bench = ["bench", case, *shlex.split("--stages 4 --openings 100,1000,10000 --solver simplex --seconds 1")]
    regions = ["train", case, *shlex.split("--stages 120 --openings 100 --time-limit 30 --scenarios 500")]
    plants = shlex.split("train cascade --stages 12 --openings 20 --time-limit 25 --scenarios 0")
    planned = [
        ("Accuracy", "GPU", check, 45),
        ("Time of an LP", "GPU", bench, 90),
        ("Time of an LP", "One core", bench, 45),
        ("Four regions", "GPU", regions, 75),
        ("Four regions", "All cores", regions, 55),
        ("Four regions", "One core", regions, 60),
        ("Plants", "GPU", plants, 55),
        ("Plants", "All cores", plants, 40),
    ]
    return [Part(title, machine, [*words, *on[machine]], seconds) for title, machine, words, seconds in planned]


def run(part: Part) -> Found:
    """The command's JSON as `figures`, or a `fault`. A benchmark that is cut short gives what it had saved."""
    found: Found = {"title": part.title, "machine": part.machine, "command": shlex.join(["jaxsddp", *part.arguments])}
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        saving = ["--out", scratch] if part.arguments[0] == "bench" else []
        command = [sys.executable, "-m", "jaxsddp", *part.arguments, *saving, "--json"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(scratch, "cache"))}
        try:
            done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=part.most_seconds)
            output, fault = done.stdout, done.stderr.strip()[-500:] if done.returncode else None
        except subprocess.TimeoutExpired:
            output, fault = "", f"it was stopped after {part.most_seconds:g} s"
        if not output and (saved := Path(scratch, "bench.json")).exists():
            output = saved.read_text(encoding="utf-8")
    return found | {"seconds": time.monotonic() - began, "fault": fault, "figures": json.loads(output or "null")}


def accuracy(results: Sequence[Found]) -> list[html.Html]:
    rows = [
        [each["solver"], f"{each['lps']:,}", str(each["fallbacks"]), "ok" if each["passed"] else "FAILED"]
        for result in results
        for each in result["figures"]["verdicts"]
    ]
    return [html.table(["Solver", "LPs", "Fallbacks", "Against HiGHS"], rows)]


def scaling(results: Sequence[Found]) -> list[html.Html]:
    timings = tuple(
        Timing(**timing | {"solver": result["machine"]})
        for result in results
        for timing in result["figures"]["timings"]
    )
    study = Scaling(results[0]["figures"]["hardware"], timings)
    picture = html.picture(study.figure(), "The time, the pivots and the memory of an LP, by openings")
    return [html.tag("p", study.headline()), picture, html.table(*study.table())]


def training(results: Sequence[Found]) -> list[html.Html]:
    def row(machine: str, run: Found) -> list[str]:
        pace = run["lp_solves"] / (run["train_seconds"] - run["compile_seconds"])
        gap = (run["upper_bound"] or {}).get("gap")
        times = (f"{run[key]:.1f}" for key in ("train_seconds", "compile_seconds"))
        bound = "" if run["bound"] is None else number(run["bound"], digits=6)
        return [machine, *times, f"{pace:,.0f}", str(run["fallbacks"]), bound, "" if gap is None else f"{gap:.1%}"]

    header = ["Machine", "Seconds", "Of which compiling", "LPs a second", "Fallbacks", "Bound", "Gap"]
    return [html.table(header, [row(result["machine"], result["figures"]) for result in results])]


def page(results: Sequence[Found], device: str) -> str:
    sections = {}
    for title, show in {
        "Accuracy": accuracy,
        "Time of an LP": scaling,
        "Four regions": training,
        "Plants": training,
    }.items():
        own = [result for result in results if result["title"] == title]
        answered = [result for result in own if result["figures"]]
        faults = [html.warning(f"{result['machine']}: {result['fault']}") for result in own if result["fault"]]
        sections[title] = [*faults, *(show(answered) if answered else [])]
    commands = [[result["command"], f"{result['seconds']:.0f}"] for result in results]
    sections["Commands"] = [html.table(["Command", "Seconds"], commands)]
    subtitle = "Measured on this machine" if device == "gpu" else "A rehearsal: the rows named GPU ran on the CPU"
    return html.page("A GPU beside the CPU", subtitle, sections)


def study(planned: Sequence[Part], device: str, folder: Path, overwrite: bool) -> list[Found]:
    figures, shown = (folder / name for name in FILES)
    for path in (figures, shown):
        check_free(path, overwrite)
    results: list[Found] = []
    for part in planned:
        results.append(result := run(part))
        print(f"{part.title}, {part.machine}: {result['fault'] or 'done'}", file=sys.stderr, flush=True)
        document = {"version": 1, "device": device, "complete": len(results) == len(planned), "parts": results}
        write_atomically(figures, json.dumps(document, indent=2).encode(), overwrite=True)
        write_atomically(shown, page(results, device).encode(), overwrite=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default="brazil", help="the four regions; by default the synthetic ones")
    parser.add_argument("--out", type=Path, default=Path("gpu-study"), metavar="DIR")
    parser.add_argument("--device", choices=["gpu", "cpu"], default="gpu", help="cpu rehearses the study with no GPU")
    parser.add_argument("--force", action="store_true", help="replace an earlier study")
    options = parser.parse_args()
    try:
        results = study(parts(options.case, options.device), options.device, options.out, options.force)
    except JaxsddpError as error:
        sys.exit(str(error))
    print("Wrote", *(options.out / name for name in FILES))
    sys.exit(any(result["fault"] for result in results))


if __name__ == "__main__":
    main()
