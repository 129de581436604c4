"""Open a local page in headless Chromium, and read what it made of it."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--allow-file-access-from-files", "--dump-dom"),
)
# The page itself has no script, so one around it looks in.
_PROBE = """<!doctype html><meta charset="utf-8"><body><script>
function look(frame) {
  const page = frame.contentDocument;
  const all = (what, within = page) => [...within.querySelectorAll(what)];
  const cells = (row) => all("th, td", row).map((cell) => cell.innerText);
  const sections = all("section").map((each) => [
    each.querySelector("h2").innerText, {text: each.innerText, rows: all("tr", each).map(cells)},
  ]);
  document.getElementById("found").textContent = JSON.stringify({
    title: page.title,
    tags: [...new Set(all("*").map((each) => each.localName))],
    attributes: [...new Set(all("*").flatMap((each) => each.getAttributeNames()))],
    images: all("img").map((each) => each.naturalWidth),
    fetched: frame.contentWindow.performance.getEntriesByType("resource").map((each) => each.name),
    dead_links: all("a").filter((each) => !page.querySelector(each.getAttribute("href"))).length,
    too_wide: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    sections: Object.fromEntries(sections),
  });
}
</script><pre id="found"></pre><iframe width="1000" src="PAGE" onload="look(this)"></iframe>"""


def seen_in_browser(page):
    names = "chromium", "chromium-browser", "google-chrome"
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium on the PATH")
    page = Path(page).absolute()
    (probe := page.with_name("probe.html")).write_text(_PROBE.replace("PAGE", page.name))
    flags = [*_FLAGS, f"--user-data-dir={page.with_suffix('.profile')}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # or it does not start as root
    done = subprocess.run([program, *flags, probe.as_uri()], capture_output=True, timeout=180)
    found = re.search(r'<pre id="found">(.+?)</pre>', done.stdout.decode(), re.DOTALL)
    assert found, done.stderr.decode()[-2000:]
    return json.loads(html.unescape(found[1]))
