"""The folders are those of docs/architecture.md, and imports run one way through them."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^  (\w+)/", PAGE, re.MULTILINE)
FILES = {
    ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"): path
    for base, package in ((ROOT, "jaxsddp"), (ROOT / "kernels", "batchlp"))
    for path in (base / package).rglob("*.py")
}


def imports(module):
    """Our modules that it imports anywhere, in a function or for type checking too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys()


def height(module):
    package, _, rest = module.partition(".")
    folder = rest.split(".")[0]
    return -2 if package == "batchlp" else LAYERS.index(folder) if folder in LAYERS else -1


def test_the_page_lists_every_folder():
    folders = [path.parent.name for path in (ROOT / "jaxsddp").glob("*/**/__init__.py")]
    assert sorted(folders) == sorted(re.findall(r"^ +(\w+)/", PAGE, re.MULTILINE))


def test_no_import_points_up():
    old_paths = {module for module, path in FILES.items() if path.read_bytes().startswith(b'"""An import path of')}
    modules = FILES.keys() - {"jaxsddp.__main__"} - old_paths
    assert [(module, used) for module in modules for used in imports(module) if height(used) > height(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in FILES}).static_order()
    assert sorted(order) == sorted(FILES)


HARDWARE = re.compile(r"(?<![a-z])(lanes?|thread\w*|devices?|[cg]pus?|cuda|cores|shard\w*|lockstep)(?![a-z])")
MAY_NAME_HARDWARE = {"backend", "bench", "cli", "runtime"}  # the last three choose it, or report it


def test_only_the_back_end_speaks_of_hardware():
    """Other libraries' names are no such speech: the main thread, which alone may catch a signal, or HTML's."""
    allowed = re.compile(r"\bthreading(\.\w+)?|\w*one_thread|device-width")
    found = {
        module: set(HARDWARE.findall(allowed.sub("", path.read_text(encoding="utf-8").lower())))
        for module, path in FILES.items()
        if module.startswith("jaxsddp.") and module.split(".")[1] not in MAY_NAME_HARDWARE
    }
    assert {module: words for module, words in found.items() if words} == {}
