"""A contingency changes the inputs of studies and of training in the same way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sable.libraries import mapped
from sable.scenarios.applying import applied, changes_of
from sable.scenarios.contingencies import Contingency

LIST = [
    Contingency("lines", branches=(3, 8)),
    Contingency("load and whole shunt", loads=((2, 0.25, 1.0),), shunts=((4, 0.1 + 0.2j),)),
    Contingency("unit and part of a shunt", generators=(1,), shunts=((4, 0.05j),)),
]


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_each_scenario_gets_its_own_contingency(net, library):
    convert = pytest.importorskip(library).asarray
    net = net.edited(gs=0.1 * np.eye(13)[4], bs=0.2 * np.eye(13)[4])
    given = {
        "pd": np.full((3, 13), 2.0),
        "bs": np.full((1, 13), 0.5),
        "zip_load": np.ones((1, 13, 2, 2)),
        "outage": np.array([[5]]),
    }
    arguments = changes_of(net, LIST), given, np.array([1, 2, 0])
    found = mapped(applied(*mapped(arguments, lambda array: convert(array.copy()))), np.asarray)

    assert found["outage"].tolist() == [[5, -1, -1], [5, -1, -1], [5, 3, 8]]
    assert found["gen_outage"].tolist() == [[-1], [1], [-1]]
    assert_allclose(found["pd"][:, 2], [1.5, 2, 2])
    assert_allclose(found["qd"][:, 2], net.qd[2] * np.array([0, 1, 1]))
    assert_allclose(found["zip_load"][0, 2], [[0.75, 0], [0.75, 0]])
    assert_allclose(found["gs"][:, 4], [0, 0.1, 0.1])
    assert_allclose(found["bs"][:, 4], [0, 0.45, 0.5])
    assert (np.delete(found["pd"], 2, axis=1) == 2).all()
    assert (np.delete(found["bs"], 4, axis=1) == 0.5).all()
