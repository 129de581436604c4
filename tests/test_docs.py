"""The docs' examples run, and their commands, links and file names are real."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from sable.cli import _COMMANDS, _parse, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_TOOLS = ROOT / "docs/other-tools.md"
CALL_TABLE = r"(?m)^\| \S+ \| Sable \|\n(?:\|.*\n)+"


def examples(page, language="python"):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


def prose(page):
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n".join("".join(cell["source"]) for cell in cells)
    return re.sub(r"(?s)```.*?```", "", text)


def links(page):
    """Each as a path and an anchor."""
    without_code = re.sub(r"`[^`\n]*`", "", prose(page))
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", without_code)
    return [(page.parent / (path or page.name), anchor) for path, anchor in found]


def run_examples(page, only=None):
    namespace = {"__name__": "__main__"}
    for number, example in enumerate(examples(page), 1):
        if only is None or example in only:
            exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)
    return namespace


def tool_sections():
    """Each tool's section of its page, after the page's opening, by the tool's name."""
    opening, *sections = re.split(r"(?m)^## ", OTHER_TOOLS.read_text("utf-8"))
    return {section.split()[0].lower(): opening + section for section in sections}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != OTHER_TOOLS], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.filterwarnings("error::sable.ConvergenceWarning")
@pytest.mark.parametrize("tool", [tool for tool in tool_sections() if tool != "grid2op"])
def test_the_examples_and_calls_for_users_of_another_tool_run(tool, tmp_path, monkeypatch):
    """Each section runs by itself, since pandapower and PyPSA cannot share an environment."""
    if tool == "pypsa":
        pytest.importorskip("pypsa", reason="it has an environment of its own; run .ci/pypsa")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/cases/controls.raw", "grid.raw")
    Path("list.con").write_text("CONTINGENCY A\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\nEND\n")
    section = tool_sections()[tool]
    namespace = run_examples(OTHER_TOOLS, only=section)
    (table,) = re.findall(CALL_TABLE, section)
    right_cells = re.findall(r"(?m)^\|.*\| (.*) \|$", table)
    calls = re.findall("`(.*?)`", "\n".join(right_cells))
    assert len(calls) >= len(right_cells) - 1 > 5
    for call in calls:
        if call.startswith("sable "):
            assert main(call.split()[1:]) == 0, call
        else:
            eval(compile(call, call, "eval"), namespace)


def test_the_commands_take_the_flags_that_the_pages_give_them():
    blocks = "".join(block for page in PAGES for block in examples(page, "sh"))
    lines = re.findall(r"(?m)^sable (.*)", blocks.replace("\\\n", " "))
    assert len(lines) > 20
    for line in lines:
        _parse(shlex.split(line, comments=True))


def test_the_overviews_leave_out_no_page_or_command():
    assert set(PAGES[1:]) <= {target for target, _ in links(ROOT / "README.md")}
    listed = re.findall(r"(?m)^\| \[?`sable (\w+)", prose(ROOT / "docs/results.md"))
    assert set(listed) == set(_COMMANDS)


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name
)
def test_the_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", prose(target))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_source_files_that_the_pages_name_exist():
    folders = "sable", "tests", "benchmarks", ".ci"
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = {name for page in PAGES for name in re.findall(r"`([\w/.]+\.py)`", prose(page))}
    assert len(named) > 20
    assert not [name for name in named if not any(file.endswith(f"/{name}") for file in files)]
