import html
import json
import os
import re
import shutil
import subprocess

import pytest

# The report may run no script, so a page around it does the measuring.
FRAME = """<!doctype html><iframe src="{name}" style="width: {width}px; height: 800px; border: 0"></iframe><pre></pre>
<script>onload = () => {{
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  all("details").forEach(details => details.open = true);
  document.querySelector("pre").textContent = JSON.stringify({{
    title: page.title,
    text: page.body.innerText,
    tags: [...new Set(all("*").map(element => element.localName))],
    headings: all("h2").map(heading => heading.innerText),
    pictures: all("img").map(img => [img.naturalWidth, img.clientHeight, img.alt]),
    deadLinks: all("a").filter(link => !page.getElementById(link.hash.slice(1))).length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    fetched: frames[0].performance.getEntriesByType("resource").length,
    background: frames[0].getComputedStyle(page.querySelector("section")).backgroundColor,
  }});
}}</script>"""
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--allow-file-access-from-files",
]


@pytest.fixture
def browse(tmp_path):
    """Open a page in headless Chromium, and give what the browser made of it."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("no chromium on PATH")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0

    def look(page, width):
        frame = page.with_name("frame.html")
        frame.write_text(FRAME.format(name=page.name, width=width))
        flags = [*FLAGS, f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * as_root]
        done = subprocess.run([chromium, *flags, "--dump-dom", frame.as_uri()], capture_output=True, timeout=120)
        found = re.search("<pre>(.+?)</pre>", done.stdout.decode(), re.DOTALL)
        assert found, done.stderr.decode()
        return json.loads(html.unescape(found[1]))

    return look
