"""Every `python` block in the docs runs, and every link between the docs leads somewhere."""

import re
import shutil
from pathlib import Path

import pytest

from sable.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_examples(page):
    namespace = {"__name__": "__main__"}
    for number, example in enumerate(examples(page), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)
    return namespace


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    if page.name == "pypsa.md":
        pytest.importorskip("pypsa", reason="it has an environment of its own; run .ci/pypsa")
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.filterwarnings("error::sable.ConvergenceWarning")
def test_the_calls_that_match_those_of_other_tools_run(tmp_path, monkeypatch):
    page = ROOT / "docs/other-tools.md"
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/cases/controls.raw", "grid.raw")
    Path("list.con").write_text("CONTINGENCY A\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\nEND\n")
    namespace = run_examples(page)
    right_cells = re.findall(r"^\|.*\| (.*) \|$", page.read_text("utf-8"), re.MULTILINE)
    calls = re.findall("`(.*?)`", "\n".join(right_cells))
    assert len(calls) > 40
    for call in calls:
        if call.startswith("sable "):
            assert main(call.split()[1:]) == 0, call
        else:
            eval(compile(call, call, "eval"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
