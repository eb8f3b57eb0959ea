"""For each of many points, the row whose product with it is highest, in a form that suits a GPU.

A product of few terms is written out, so that it fuses with the search and is never stored.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp.select import barrier, highest_along, index_of, signed_tag

WRITTEN_OUT = 32  # a product of more terms than this is a matrix product
MANY_PAIRS = 2**26  # of points and rows. So many take longer than a branch that skips the rows not in use
STRIPS = 64

Terms = Any  # vectors, as a list with an array for each term, or else as the columns of a matrix


def highest_of(
    rows: Float[Array, "row width"], in_use: Int[Array, ""]
) -> Callable[[Float[Array, "point width"]], Int[Array, " point"]]:
    """Lay out the rows once, and return the search among them. It may or may not look past those `in_use`."""
    terms = by_term(rows)

    def among(count: int, points: Terms) -> Int[Array, " point"]:
        """In two reductions, since XLA would store the products before a single one that has few threads."""
        values = products(jax.tree.map(lambda term: term[..., :count], terms), points)
        keys = signed_tag(values, count, lax.broadcasted_iota(np.int64, values.shape, 0))
        by_strip = barrier(keys.reshape(math.gcd(count, STRIPS), -1, keys.shape[1]).max(axis=1))
        return index_of(by_strip.max(axis=0), count)

    def highest(points: Float[Array, "point width"]) -> Int[Array, " point"]:
        if len(points) * len(rows) >= MANY_PAIRS:
            return over_part_in_use(partial(among, points=by_term(points)), in_use, len(rows))
        points = barrier(points)
        if not isinstance(terms, list):
            return highest_along(points @ terms, 1)
        by_index = (points[:, index, None] * term[None] for index, term in enumerate(terms))
        return highest_along(jnp.asarray(sum(by_index)), 1)

    return highest


def by_term(vectors: Float[Array, "vector width"]) -> Terms:
    """The transpose. Few terms become arrays of their own, and in one launch if the vectors are not yet worked out."""
    return barrier(list(vectors.T)) if 0 < vectors.shape[1] <= WRITTEN_OUT else vectors.T


def products(rows: Terms, points: Terms) -> Float[Array, "row point"]:
    """The product of each row with each point. With the points last, neighbouring threads read the same row."""
    if not isinstance(rows, list):
        return rows.T @ points
    return reduce(operator.add, (row[:, None] * point[None, :] for row, point in zip(rows, points, strict=True)))


def over_part_in_use(function: Callable[[int], Any], in_use: Int[Array, ""], capacity: int) -> Any:
    """Return `function(count)` for the least of a few counts that covers what is in use.

    A program's shapes are fixed, and a store is often mostly empty. One branch costs a GPU less than a loop would.
    """
    counts = sorted({-(-capacity // share) for share in (1, 2, 4, 8, 32)})
    branch = (in_use > np.array(counts[:-1], int)).sum()
    return lax.switch(branch, [partial(function, count) for count in counts])
