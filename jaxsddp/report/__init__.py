"""Plots for notebooks, and the HTML report. Each is imported when first used, since matplotlib is slow to load."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Study": "study",
    "plot_convergence": "convergence",
    "plot_costs": "costs",
    "plot_deficit_risk": "operation",
    "plot_fan": "operation",
    "plot_inflow_fit": "inflows",
    "plot_price_of_risk": "costs",
    "plot_system": "operation",
    "plot_water_values": "operation",
    "write_report": "page",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
