"""A release of Numba or torch that lacks a private part gives a message, not a failed import."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import sable

PACKAGE = Path(sable.__file__).parent


def run_without(removal, program):
    code = f"import numba, sys\n{removal}\nimport sable\nnet = sable.load('demo')\n{program}"
    return subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True)


@pytest.mark.parametrize(
    "removal",
    [
        "del numba.core.compiler.CompileResult._rebuild",
        "del numba.core.compiler.CompileResult._reduce, numba.core.caching.NullCache.flush",
    ],
)
def test_without_what_the_cache_needs_only_the_cache_is_lost(removal, tmp_path, monkeypatch):
    monkeypatch.setenv("SABLE_CACHE_DIR", str(tmp_path))
    ended = run_without(removal, "print(sable.sample_loads(net, 1)[0].sum())")
    assert float(ended.stdout) == sable.sample_loads(sable.load("demo"), 1)[0].sum()
    assert ended.stderr.count(b"cannot be kept on disk: numba") == 1


def test_without_what_the_solver_needs_the_error_names_the_part_and_a_cure():
    program = "print(1); sable.backends.cpu.processor.tile_width()"
    ended = run_without("sys.modules['numba.core.registry'] = None", program)
    assert ended.stdout.strip() == b"1"
    last_line = ended.stderr.decode().splitlines()[-1]
    assert re.search(r"SableError: numba .*numba\.core\.registry.*pip install 'numba==", last_line)


def test_the_layer_names_what_torch_lacks(monkeypatch):
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    layer = PowerFlow(sable.load("demo"))
    monkeypatch.delattr(torch._C, "_are_functorch_transforms_active")
    with pytest.raises(sable.SableError, match=r"torch .*_are_functorch.*pip install 'torch=="):
        layer()


def test_no_module_reaches_for_a_private_part_directly():
    direct = re.compile(
        r"^ *(?:from|import) (?:numba\.core|torch[\w.]*\._|torch[\w.]* import _).*"
        r"|(?<![\w\"])(?:torch|forward_ad)(?:\.\w+)*\._[A-Za-z]\w*",
        re.MULTILINE,
    )
    found = {file.name: direct.findall(file.read_text("utf-8")) for file in PACKAGE.rglob("*.py")}
    assert not {name: uses for name, uses in found.items() if uses}
