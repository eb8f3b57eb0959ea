"""A Markov lattice for any process, from its sampled paths."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, several, whole

Process = Callable[[np.random.Generator, int], ArrayLike]
Paths = Float[ndarray, "path stage ..."]

MOST_NODES = 1000
ROUNDS = 30  # of k-means
DRIFT = 0.2  # in standard deviations: how much a stage of a cycle may change from one lap to the next
ROUNDING = 1e-12  # values that vary by less than this share of their size do not vary


@dataclass(frozen=True, eq=False)
class Lattice:
    """By stage: the nodes' `values`, and `transitions[t][i, j]`, the chance of node j after node i of the stage before.

    Made by `fit_lattice`. The first stage's transitions have one row. If the lattice closes into a cycle, `way_back`
    has the chances of the nodes of stage `cycle` after those of the last stage.
    """

    values: tuple[Float[ndarray, "node ..."], ...]
    transitions: tuple[Float[ndarray, "previous_node node"], ...]
    units: Float[ndarray, "stage component"] = field(repr=False)  # of distance: the standard deviations
    process: Process | None = field(repr=False)
    cycle: int | None = None
    way_back: Float[ndarray, "last_node node"] | None = None

    def nearest(self, paths: ArrayLike) -> Int[ndarray, "path stage"]:
        """The node that each path is closest to in each of its stages."""
        from scipy.cluster.vq import vq  # slow to import

        by_stage = zip(self.checked(paths).swapaxes(0, 1), self.values, self.units, strict=False)
        return np.column_stack([vq(_flat(seen) / unit, _flat(nodes) / unit)[0] for seen, nodes, unit in by_stage])

    def checked(self, paths: ArrayLike) -> Paths:
        """One path or many, as an array of paths. They may end before the lattice does."""
        array, shape = floats(paths, "the paths"), self.values[0].shape[1:]
        array = _as_paths(array[None] if array.ndim == 1 + len(shape) else array)
        if array.shape[2:] != shape or array.shape[1] > len(self.values):
            raise InputError(
                f"each path has shape {array.shape[1:]}, and those of the lattice had {(len(self.values), *shape)}"
            )
        return array


def fit_lattice(
    process: Process | ArrayLike,
    nodes: int | Sequence[int],
    *,
    paths: int = 20_000,
    seed: int = 0,
    cycle: int | None = None,
) -> Lattice:
    """Cluster each stage's values into nodes by k-means, and count the moves between them.

    Args:
        process: A function of `(rng, n)` that returns n paths, by path and stage, with more axes if a value is a
            vector. An array of paths may stand in its place.
        nodes: How many in a stage, or a list by stage whose last entry repeats. A stage that takes fewer values gets
            fewer.
        paths: How many to draw from a function.
        seed: Fixes the paths and the clusters.
        cycle: The index of the stage to which the lattice returns after its last. The paths then have one value more
            than the lattice has stages, which is that of this stage a lap later.

    Returns:
        The nodes' values and the transitions, for a `LatticeModel`.
    """
    counts = [whole(count, "the number of nodes", 1, MOST_NODES) for count in several(nodes) or [nodes]]
    rng = np.random.default_rng([whole(seed, "the seed"), 1])  # a simulation with this seed draws other paths
    sample = drawn(process, rng, whole(paths, "the number of paths", 1)) if callable(process) else _as_paths(process)
    if cycle is not None:
        cycle = whole(cycle, "the stage that the cycle returns to", most=sample.shape[1] - 2)
        sample, a_lap_later = sample[:, :-1], sample[:, -1]
    values, units, labels = [], [], [np.zeros(len(sample), int)]
    for stage, seen in enumerate(sample.swapaxes(0, 1)):
        points = _flat(seen)
        varies = np.ptp(points, axis=0) > ROUNDING * np.abs(points).max(axis=0)
        units.append(np.where(varies, points.std(axis=0), np.inf))
        label = _clusters((points - points.mean(axis=0)) / units[-1], counts[min(stage, len(counts) - 1)], rng)
        values.append(np.stack([seen[label == node].mean(axis=0) for node in range(label.max() + 1)]))
        labels.append(label)
    transitions = tuple(itertools.starmap(_frequencies, itertools.pairwise(labels)))
    lattice = Lattice(tuple(values), transitions, np.array(units), process if callable(process) else None)
    if cycle is None:
        return lattice
    _check_repeats(sample[:, cycle], a_lap_later, cycle)
    returned = lattice.nearest(np.concatenate([sample[:, :cycle], a_lap_later[:, None]], axis=1))[:, -1]
    way_back = _frequencies(labels[-1], returned)
    return replace(lattice, cycle=cycle, way_back=np.pad(way_back, ((0, 0), (0, len(values[cycle]) - len(way_back.T)))))


def _check_repeats(first: Float[ndarray, "path ..."], later: Float[ndarray, "path ..."], stage: int) -> None:
    """Warn if a stage's values are spread otherwise a lap later, since its nodes then serve the later laps badly."""
    first, later = _flat(first), _flat(later)
    apart = np.abs([first.mean(axis=0) - later.mean(axis=0), first.std(axis=0) - later.std(axis=0)]).max(axis=0)
    allowed = (DRIFT + 3 / len(first) ** 0.5) * later.std(axis=0) + ROUNDING * np.abs(later).max(axis=0)
    if (apart > allowed).any():
        warnings.warn(
            f"the paths' last values have another mean or spread than those of stage {stage + 1}, to which the cycle "
            "returns: return to a later stage, by which the process has forgotten its start",
            stacklevel=3,
        )


def drawn(process: Process, rng: np.random.Generator, count: int) -> Paths:
    try:
        paths = _as_paths(process(rng, count))
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # raised inside the user's code, where it is best seen
            raise
        raise InputError(f"a process is a function of (rng, n) that returns n paths: {error}") from None
    if len(paths) != count:
        raise InputError(f"the process was asked for {count} paths, one a row, and returned shape {paths.shape}")
    return paths


def _as_paths(given: Any) -> Paths:
    paths = floats(given, "the paths")
    if paths.ndim < 2 or not paths.size:
        raise InputError(f"the paths need a row for each path and a column for each stage, not shape {paths.shape}")
    if (faulty := ~np.isfinite(paths)).any():
        path, stage = np.argwhere(faulty)[0, :2] + 1
        raise InputError(f"path {path} is {paths[faulty][0]} in stage {stage}; every value must be a finite number")
    return paths


def _flat(values: Float[ndarray, "point ..."]) -> Float[ndarray, "point component"]:
    return values.reshape(len(values), -1)


def _clusters(points: Float[ndarray, "path component"], count: int, rng: np.random.Generator) -> Int[ndarray, " path"]:
    """Each point's cluster. None is empty, and they rise with the first component."""
    from scipy.cluster.vq import kmeans2

    distinct, label = np.unique(points.round(9), axis=0, return_inverse=True)
    if len(distinct) <= count:
        return label.ravel()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, label = kmeans2(points, _far_apart(points, count, rng), ROUNDS, minit="matrix")
    rank = np.lexsort(centres.T[::-1]).argsort()
    return np.unique(rank[label], return_inverse=True)[1]


def _far_apart(points: ndarray, count: int, rng: np.random.Generator) -> Float[ndarray, "centre component"]:
    """The start of k-means++. SciPy's own takes time that grows with the square of the count."""
    centres: list[ndarray] = []
    gaps = np.full(len(points), np.inf)
    for _ in range(count):
        centres.append(rng.choice(points, p=gaps / gaps.sum() if centres else None))
        gaps = np.minimum(gaps, ((points - centres[-1]) ** 2).sum(axis=1))
    return np.array(centres)


def _frequencies(before: Int[ndarray, " path"], after: Int[ndarray, " path"]) -> Float[ndarray, "previous_node node"]:
    moves = np.zeros((before.max() + 1, after.max() + 1))
    np.add.at(moves, (before, after), 1.0)
    return moves / moves.sum(axis=1, keepdims=True)
