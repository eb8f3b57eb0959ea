"""The Python blocks of each page run in order, and its links lead somewhere."""

import re
from importlib import import_module
from pathlib import Path

import pytest

import jaxsddp

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)
    assert len(names) > 2


def test_the_pages_name_only_the_public_packages():
    public = {"formats", "hydro", "inflows", "report", "runs"}
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert set(re.findall(r"(?:from|import) (?:jaxsddp|batchlp)\.([\w.]+)", text)) <= public, page.name
        for package, name in re.findall(r"\bjaxsddp\.([a-z_]+)\.(\w+)", text):
            assert package in public and name in import_module(f"jaxsddp.{package}").__all__, page.name


def test_links_lead_to_files_and_the_api_page_lists_every_public_name():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {name}#{anchor}"
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jaxsddp.__all__ if f"`{name}`" not in listed or not getattr(jaxsddp, name)] == []
