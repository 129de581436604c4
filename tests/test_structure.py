"""Rules of the package's structure that import-linter cannot state."""

import collections
import graphlib
import importlib
import re
import sys
from pathlib import Path

import pytest

import sable

PACKAGE = Path(sable.__file__).parent


def users_of(pattern):
    files = [file for file in PACKAGE.rglob("*.py") if re.search(pattern, file.read_text("utf-8"))]
    return {file.relative_to(PACKAGE).as_posix() for file in files}


def test_one_module_uses_the_private_names_of_torch():
    private = r"torch[\w.]* import \(?\s*_|(?<![\w\"])(torch|forward_ad)(\.\w+)*\._[A-Za-z]"
    assert users_of(private) == {"layer/internals.py"}


def test_the_layer_names_what_torch_lacks(monkeypatch):
    torch = pytest.importorskip("torch")
    importlib.import_module("sable.layer")
    monkeypatch.delattr(torch._C, "_are_functorch_transforms_active")
    monkeypatch.delitem(sys.modules, "sable.layer.internals")
    with pytest.raises(sable.SableError, match=r"torch .*_are_functorch.*pip install 'torch=="):
        importlib.import_module("sable.layer.internals")


def test_no_package_imports_a_module_that_imports_the_package():
    grimp = pytest.importorskip("grimp", reason="it comes with import-linter")
    graph = grimp.build_graph("sable", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_no_two_classes_have_one_name():
    source = "\n".join(file.read_text("utf-8") for file in PACKAGE.rglob("*.py"))
    counts = collections.Counter(re.findall(r"(?m)^class (\w+)", source))
    # Users know these as `datasets.Batch`, `learn.Model`, `learn.Report`, `learn.Step` and the
    # layer.
    counts.subtract(["Batch", "Model", "Report", "Step", "OptimalPowerFlow"])
    assert [name for name, count in counts.items() if count > 1] == []
