"""The JAX settings under which optax runs."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def optax_settings() -> Iterator[None]:
    """Float64, with JAX's usual promotion rules whatever the caller's are: optax mixes integer widths."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
