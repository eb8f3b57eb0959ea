"""The Python blocks of each page run in order, its links lead somewhere, and the site has every page."""

import pkgutil
import re
from importlib import import_module
from pathlib import Path

import pytest

import jaxsddp
from tests.test_public_api import PACKAGES

ROOT = Path(__file__).resolve().parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
OPTIONAL_LIBRARIES = ("linopy", "pyomo", "pypsa")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    for library in OPTIONAL_LIBRARIES:
        if re.search(rf"^(from|import) {library}\b", "".join(blocks(page)), re.MULTILINE):
            pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)
    assert len(names) > 2


def test_the_pages_name_only_the_public_packages():
    public = {package.removeprefix("jaxsddp.") for package in PACKAGES}
    for page in PAGES:
        text = re.sub(r"^::: .*", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
        assert set(re.findall(r"(?:from|import) (?:jaxsddp|batchlp)\.([\w.]+)", text)) <= public, page.name
        for package, name in re.findall(r"\bjaxsddp\.([a-z_]+)\.(\w+)", text):
            assert package in public and name in import_module(f"jaxsddp.{package}").__all__, page.name


def test_links_lead_somewhere_and_those_of_the_manual_stay_within_the_site():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
            target = (page.parent / (name or page.name)).resolve()
            assert target.exists(), f"{page.name} links to {name}"
            assert page not in MANUAL or target.is_relative_to(ROOT / "docs"), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {name}#{anchor}"


def test_the_site_and_the_readme_list_every_page():
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in MANUAL}
    in_site = set(re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8")))
    in_readme = set(re.findall(r"\| \[.*\]\(docs/(.*\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8")))
    assert pages == in_site
    assert {page for page in pages - in_readme if not page.startswith("reference/")} == {"index.md"}


def test_the_reference_has_every_public_package_and_only_what_exists():
    text = "".join(page.read_text(encoding="utf-8") for page in MANUAL)
    documented = re.findall(r"^::: (\S+)", text, re.MULTILINE)
    assert set(PACKAGES) <= set(documented)
    assert all(map(pkgutil.resolve_name, documented))


def test_the_api_page_lists_every_public_name():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jaxsddp.__all__ if f"`{name}`" not in listed] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jaxsddp.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
