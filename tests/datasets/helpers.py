import copy
from pathlib import Path

import numpy as np

CASES = Path(__file__).parent.parent / "cases"
EVERYTHING = {"outages": 3, "impedance_spread": 0.2, "voltage_spread": 0.01}


def assert_same(a, b, atol=0.0):
    """The inputs to the last bit, and the outputs within `atol`."""
    np.testing.assert_equal([a.sample, a.status, a.inputs], [b.sample, b.status, b.inputs])
    assert list(a.outputs) == list(b.outputs)
    for name, values in a.outputs.items():
        np.testing.assert_allclose(values, b.outputs[name], rtol=0, atol=atol, err_msg=name)


def case_of(case, batch, row):
    """A MATPOWER dict that is this one sample."""
    case, given = copy.deepcopy(case), {name: values[row] for name, values in batch.inputs.items()}
    bus, gen, branch, base = (case[name] for name in ("bus", "gen", "branch", "baseMVA"))
    bus[:, 2], bus[:, 3] = base * given["pd"], base * given["qd"]
    gen[:, 1], gen[:, 5] = base * given["pg"], given["vg"]
    branch[:, 2], branch[:, 3] = given["r"], given["x"]
    branch[given["outage"][given["outage"] >= 0], 10] = 0
    gen[given["gen_outage"][given["gen_outage"] >= 0], 7] = 0
    return case
