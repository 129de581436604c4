"""A program that follows the manual keeps working, so every name that the manual shows exists."""

import ast
import functools
import importlib
import inspect
import re
import subprocess
import sys

import pytest

import sable
from sable.cli import main
from tests.test_docs import CALL_TABLE, PAGES, ROOT, prose

MODULES = ("", ".layer", ".learn", ".studies", ".datasets", ".pandapower", ".pypsa", ".kernels")
MANUAL = [page for page in PAGES if page.name != "architecture.md"]  # which is about private names


def own_prose(page):
    """Without the tables that show other tools' calls. tests/test_docs.py runs our side of them."""
    return re.sub(CALL_TABLE, "", prose(page))


def spans(page):
    return re.findall(r"`([^`\n]+)`", own_prose(page))


@functools.cache
def roots(subject):
    """What dotted names and calls begin with, on the page about this subject."""
    modules = [importlib.import_module("sable" + suffix) for suffix in MODULES]
    own = [module for module in modules if module.__name__ == f"sable.{subject}"]
    found = {}
    for module in [*reversed(modules), *own]:
        found |= {name: getattr(module, name) for name in module.__all__}
    net = sable.load("demo")
    solver, layer = sable.Solver(net), sable.layer.PowerFlow(net)
    found |= {"sable": sable, "studies": sable.studies, "learn": sable.learn, "solver": solver}
    found |= {"net": net, "Network": net, "layer": layer, "out": layer(), "Margin": solver.margin()}
    found["Summary"] = sable.studies.solve(net)
    return found | dict.fromkeys(["r", "result", "Result"], solver.solve())


def resolved(node, known):
    """The object that a dotted name stands for, or None if its first name is not one of ours."""
    if isinstance(node, ast.Name):
        return known.get(node.id)
    owner = resolved(node.value, known) if isinstance(node, ast.Attribute) else None
    if inspect.ismodule(owner) and not hasattr(owner, node.attr):
        return importlib.import_module(f"{owner.__name__}.{node.attr}")
    return None if owner is None else getattr(owner, node.attr)


def fault_in(span, known):
    """What is wrong with a piece of Python in the manual, if anything."""
    try:
        tree = ast.parse(re.sub(r"=(?=[,)])", "=...", span), mode="eval")
    except SyntaxError:
        return None
    try:
        for node in ast.walk(tree):
            resolved(node, known)
            if isinstance(node, ast.Call) and callable(called := resolved(node.func, known)):
                keywords = {each.arg: None for each in node.keywords if each.arg}
                inspect.signature(called).bind_partial(**keywords)
    except (AttributeError, ImportError, TypeError) as error:
        return f"{span}: {error}"
    return None


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_dotted_names_and_keywords_exist(page):
    faults = [fault_in(span, roots(page.stem)) for span in spans(page)]
    assert list(filter(None, faults)) == []


@pytest.mark.parametrize(
    "span",
    ["sable.gone", "net.gens.gone", "result.gone(1)", "sample_loads(net, gone=)", "Status.GONE"],
)
def test_a_name_that_is_gone_would_be_noticed(span):
    assert "gone" in fault_in(span, roots("solving")).lower()


def test_the_names_that_open_a_row_of_a_table_are_in_the_source():
    """These are fields, options and columns, whose owner only the text around the table tells."""
    source = " ".join(file.read_text("utf-8") for file in (ROOT / "sable").rglob("*.py"))
    cells = [cell for page in MANUAL for cell in re.findall(r"(?m)^\| ([^|]*)", own_prose(page))]
    names = set(re.findall(r"`(?!case\d)([A-Za-z_]\w*)[`(=]", " ".join(cells)))
    names -= {"ScenarioSweep", "run_timeseries"}  # the peers' own, in tables of speeds
    assert len(names) > 200
    assert sorted(names - set(re.findall(r"\w+", source))) == []


def test_flags_exist(capsys):
    listed = prose(ROOT / "docs/results.md")
    for command in {"", *re.findall(r"(?m)^\| \[?`sable (\w+)", listed)}:
        try:
            main([*command.split(), "--help"])
        except SystemExit:
            continue
    known = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    pages = [page for page in MANUAL if page.name != "performance.md"]
    ours = [span for page in pages for span in spans(page) if span.startswith(("--", "sable "))]
    flags = set(re.findall(r"--[\w-]+", " ".join(ours)))
    assert len(flags) > 40
    assert sorted(flags - known) == []


def test_importing_sable_loads_no_large_library():
    heavy = {"torch", "numba.cuda", "cupy", "pandapower", "pandas", "dask", "matplotlib", "pyarrow"}
    code = f"import sys, sable; print(sorted({heavy} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True)
    assert done.stdout.strip() == b"[]", done.stderr
