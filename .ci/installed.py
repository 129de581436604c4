"""Check that an installed Sable solves a MATPOWER case file, a RAW file and an optimum.

.ci/run copies this script and those files of tests/cases to a folder outside the checkout.
"""

import json
import sys
from pathlib import Path

import numpy as np

import sable

assert Path(sable.__file__).is_relative_to(sys.prefix), f"{sable.__file__} is not the installed one"

result = sable.Solver(sable.load("taps_and_shifter.m")).solve()
answer = json.loads(Path("taps_and_shifter.json").read_text())  # MATPOWER's
np.testing.assert_allclose(result.vm[0], answer["vm"], rtol=0, atol=1e-7)
np.testing.assert_allclose(np.rad2deg(result.va[0]), answer["va_deg"], rtol=0, atol=1e-5)

net = sable.load("controls.raw")
result = sable.Solver(net, controls=True).solve()
vm3, vm4 = result.vm[0, net.bus_index([3, 4])]
assert 0.98 <= vm3 <= 1.03, "the file's tap changer missed its band"
assert 0.97 <= vm4 <= 1.03, "the file's switched shunt missed its band"

net = sable.load("demo")
best = sable.OptimalPowerFlow(net).solve()
assert best.converged[0], "the optimal power flow found no optimum"
assert not best.fallback[0], "Ipopt answered in place of Sable's own method"
np.testing.assert_allclose(best.cost[0], 12372.368, rtol=1e-6)  # PYPOWER's runopf
print("The installed Sable solves a MATPOWER case file, a RAW file and an optimal power flow.")
