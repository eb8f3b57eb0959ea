"""An import path of version 0.1.0. New code imports from `jaxsddp.formats`."""

from jaxsddp.formats import read_model, write_model

__all__ = ["read_model", "write_model"]
