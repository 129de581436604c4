"""Small cases, and ways to compare grids."""

import re
from dataclasses import fields
from pathlib import Path

import numpy as np

import sable

CASES = Path(__file__).parents[1] / "cases"
DEMO = Path(sable.__file__).parent / "formats" / "demo.m"


def demo_dict():
    """The demo's tables, read without Sable's parser."""
    tables = re.findall(r"mpc\.(\w+) = \[(.*?)\];", DEMO.read_text(), re.DOTALL)
    case = {name: np.loadtxt(rows.replace(";", "").splitlines()) for name, rows in tables}
    return case | {"baseMVA": 100.0, "version": "2"}


def load_content(folder, content, name="case.m"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return sable.load(path)


def assert_same_grid(actual, expected, rtol=0.0):
    assert actual.base_mva == expected.base_mva
    assert actual.aliases == expected.aliases
    for name in ("buses", "gens", "branches"):
        for column in fields(getattr(expected, name)):
            a, b = (getattr(getattr(net, name), column.name) for net in (actual, expected))
            assert (a is None) == (b is None), column.name
            if b is not None and b.dtype != object:  # names have tests of their own
                np.testing.assert_allclose(a, b, rtol, atol=rtol, err_msg=column.name)
