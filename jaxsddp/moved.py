"""Import paths that a release documented, and where their modules are now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "jaxsddp.cli.runtime": "jaxsddp.runtime",
    "jaxsddp.formats.case": "jaxsddp.formats.cases.lookup",
    "jaxsddp.formats.history": "jaxsddp.formats.cases.histories",
    "jaxsddp.formats.inflow_files": "jaxsddp.formats.cases.inflow_files",
    "jaxsddp.formats.mspformat": "jaxsddp.formats.exchange.mspformat",
    "jaxsddp.formats.run": "jaxsddp.runs.run",
    "jaxsddp.formats.run_training": "jaxsddp.runs.checkpoints",
    "jaxsddp.formats.stochoptformat_results": "jaxsddp.formats.exchange.stochoptformat_results",
    "jaxsddp.hydro.simulation": "jaxsddp.hydro.results.case_simulation",
}


class Redirect:
    """A finder and loader that answers an old path with the very module of the new one, when it is asked for."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(Redirect())
