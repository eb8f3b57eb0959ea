"""Plots for notebooks, and the HTML report. Each is imported when first used, since matplotlib is slow to load."""

from jaxsddp.lazy import exports

__all__, __getattr__, __dir__ = exports(__name__, __file__)
