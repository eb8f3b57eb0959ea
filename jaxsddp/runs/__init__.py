"""Saved runs: the archive, checkpoints, resuming and warm starts."""

from jaxsddp.lazy import exports

__all__, __getattr__, __dir__ = exports(__name__, __file__)
