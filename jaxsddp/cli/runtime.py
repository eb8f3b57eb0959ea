"""An import path of version 0.1.0. New code imports from `jaxsddp`."""

from jaxsddp import prepare_jax

__all__ = ["prepare_jax"]
