"""An import path of version 0.1.0. New code imports from `jaxsddp.formats`."""

from jaxsddp.formats import load_case, write_case

__all__ = ["load_case", "write_case"]
