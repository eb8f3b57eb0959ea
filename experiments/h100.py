"""Compile a JAX function for an H100 on a machine with no GPU, and count what a call would launch and move.

This is XLA's own GPU compiler, and it runs nothing. So these are counts, and say nothing certain about time.

- A launch is an instruction of the compiled program that does work: a fused kernel, a library call or a copy.
- Its bytes are its whole operands and results, which overstates a launch that reads or writes only a slice.
- A wait is a test that the host must read before it goes on: that of a branch, or of a loop of unknown length.
- Such a loop takes as many trips as it does when the same function runs on the CPU. A branch counts as its dearest.

It needs JAX's CUDA plug-in and compiler at JAX's own version, which `.ci/gpu-compiler` installs.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import topologies

from jaxsddp.backend.programs import WIDE_CPU_OPTIONS, accepted

MEMORY = 79 << 30
DEVICE = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier", "copy-done"}


class Instruction(NamedTuple):
    kind: str
    bytes: int
    attributes: str


class Block(NamedTuple):
    """A program, or a loop in it. The counts are those of all its trips, without the loops inside it."""

    name: str
    depth: int
    trips: int
    launches: int
    bytes: int
    waits: int


class Counted(NamedTuple):
    result: Any  # of the call, on the CPU
    blocks: list[Block]
    compiled: Any  # for the H100


def counted(function: Callable[..., Any], *arguments: Any, donate: tuple[int, ...] = ()) -> Counted:
    """Call a function on the CPU, and count the same call on an H100."""
    compiled = compile_for_h100(function, *arguments, donate=donate)
    trips: Counter[str] = Counter()
    with _labelled_loops(trips):
        on_cpu = jax.jit(lambda *given: function(*given), compiler_options=dict(accepted(WIDE_CPU_OPTIONS)))
        result = jax.block_until_ready(on_cpu(*arguments))
    jax.effects_barrier()
    return Counted(result, blocks_of(compiled, trips), compiled)


def compile_for_h100(function: Callable[..., Any], *arguments: Any, donate: tuple[int, ...] = ()) -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    there = jax.sharding.SingleDeviceSharding(device)

    def shape_of(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(array), jax.numpy.result_type(array), sharding=there)

    # JAX's cache would keep the program, and then fail to load it without a GPU.
    with _labelled_loops(None), persistent_cache_min_compile_time_secs(math.inf):
        lowered = jax.jit(lambda *given: function(*given), donate_argnums=donate)
        return lowered.lower(*jax.tree.map(shape_of, arguments)).compile()


def blocks_of(compiled: Any, trips: Counter[str] | None = None) -> list[Block]:
    """The program and its loops, outermost first. With no `trips`, a loop of unknown length takes one a call."""
    computations = _computations(compiled.as_text())

    def walk(name: str, calls: int, depth: int) -> tuple[np.ndarray, list[Block]]:
        """The launches, bytes and waits of so many calls of a computation, and the loops inside it."""
        own = np.zeros(3, int)
        loops = []
        for kind, moved, attributes in computations[name]:
            called = [each for each in re.findall(r"%([\w.\-]+)", attributes) if each in computations]
            if kind == "while":
                loops += walk_loop(attributes, calls, depth + 1)
            elif kind in ("conditional", "call"):
                branches = [walk(each, calls, depth) for each in called]
                own += np.max([counts for counts, _ in branches], axis=0)
                own += [0, 0, calls * (kind == "conditional")]
                loops += [loop for _, inner in branches for loop in inner]
            elif kind not in NO_WORK:
                own += [calls, calls * moved, 0]
        return own, loops

    def walk_loop(attributes: str, calls: int, depth: int) -> list[Block]:
        body, test = (re.findall(rf"{part}=%([\w.\-]+)", attributes)[0] for part in ("body", "condition"))
        label = ["", *re.findall(r"loop\d+_\w+", attributes)][-1]
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes):
            taken = calls * int(known[1])
            tests = 0
        else:
            assert label, f"no trips were noted for a loop of unknown length: {attributes}"
            taken = calls if trips is None else trips[label]
            tests = taken + calls
        own, loops = walk(body, taken, depth)
        own += walk(test, tests, depth)[0]
        own += [0, 0, tests]
        return [Block(label.partition("_")[2], depth, taken, *own.tolist()), *loops]

    own, loops = walk("ENTRY", 1, 0)
    return [Block("", 0, 1, *own.tolist()), *loops]


def _computations(text: str) -> dict[str, list[Instruction]]:
    computations: dict[str, list[Instruction]] = {}
    sizes = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            instructions = computations.setdefault("ENTRY" if header[1] else header[2], [])
        elif found := re.match(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z\-]+)\(([^)]*)\)(.*)", line):
            name, shape, kind, operands, attributes = found.groups()
            sizes[name] = _size(shape)
            moved = sizes[name] + sum(sizes[each] for each in re.findall(r"%([\w.\-]+)", operands))
            instructions.append(Instruction(kind, moved, attributes))
    return computations


def _size(shape: str) -> int:
    """The bytes of an HLO shape, such as (f64[8,3], pred[8])."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes))) for bits, axes in arrays)


@contextmanager
def _labelled_loops(trips: Counter[str] | None) -> Iterator[None]:
    """Number the loops as they are traced, which XLA keeps as their names, and note their `trips` if asked."""
    numbers = itertools.count()

    def labelled(loop: Callable[..., Any]) -> Callable[..., Any]:
        def with_label(*arguments: Any, **options: Any) -> Any:
            *limits, body, first = arguments
            scope = getattr(body, "__qualname__", "").partition(".<locals>")[0]
            label = f"loop{next(numbers)}_{re.sub(r'[^A-Za-z]+', '_', scope).strip('_') or 'body'}"

            def noting(*carried: Any) -> Any:
                if trips is not None:
                    jax.debug.callback(lambda: trips.update([label]))
                return body(*carried)

            with jax.named_scope(label):
                return loop(*limits, noting, first, **options)

        return with_label

    jax.clear_caches()
    with mock.patch.multiple(lax, while_loop=labelled(lax.while_loop), fori_loop=labelled(lax.fori_loop)):
        yield
    jax.clear_caches()
