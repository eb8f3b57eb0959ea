"""Files: tables as people save them, case folders, and other programs' problems and cuts."""

from jaxsddp.lazy import exports

__all__, __getattr__, __dir__ = exports(__name__, __file__)
