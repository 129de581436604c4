"""Every notebook runs from top to bottom with no GPU, and is stored without outputs."""

import ast
import os
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import sable
from sable import kernels

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_there_are_notebooks():
    assert {"quick_start", "kernel_tour"} <= {path.stem for path in NOTEBOOKS}


@each_notebook
def test_a_notebook_is_stored_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def test_the_kernel_tour_shows_and_launches_each_public_kernel_with_public_names_only():
    (path,) = (path for path in NOTEBOOKS if path.stem == "kernel_tour")
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    code = "\n".join(cell.source for cell in cells)
    public = {"sable": sable.__all__, "kernels": kernels.__all__}
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sable"):
            allowed = {"sable": ["kernels"], "sable.kernels": kernels.__all__}[node.module]
            assert {alias.name for alias in node.names} <= set(allowed)
        elif isinstance(node, ast.Attribute):
            assert not re.match("_[^_]", node.attr)
            assert node.attr in public.get(getattr(node.value, "id", None), [node.attr])
    every = {name for name in kernels.__all__ if hasattr(getattr(kernels, name), "py_func")}
    every -= {"my_items", "my_scenarios"}  # which are called by kernels
    assert set(re.findall(r"show\(kernels\.(\w+)", code)) == every
    assert set(re.findall(r"bind\w*\(\s*kernels\.(\w+)", code)) == every
    assert "@cuda.jit" in cells[-1].source


@each_notebook
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(sable.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.delenv("NUMBA_ENABLE_CUDASIM", raising=False)  # a reader has not set it
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, kernel_name="python3").execute(cwd=tmp_path)
    assert any(cell.get("outputs") for cell in notebook.cells)
