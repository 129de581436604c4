"""Write one machine's answers to a file, or compare another machine's with them.

usage: python .ci/same_answers.py write|compare FILE
"""

import platform
import sys

import numpy as np

import sable

action, file = sys.argv[1:]
net = sable.load("case118")
pd = net.pd * np.linspace(0.8, 1.2, 9)[:, None]
result = sable.Solver(net, threads=2, q_limits=True).solve(pd, outage=np.arange(9) + 10)
result.raise_for_status()
if result.fallback.any():
    sys.exit("A fallback answered, not the compiled code.")
found = {name: getattr(result, name) for name in ("va", "vm", "qg", "pf")}
if action == "write":
    np.savez(file, **found)
else:
    with np.load(file) as expected:
        difference = np.max([abs(found[name] - expected[name]).max() for name in found])
    print(f"On {platform.machine()}, 9 scenarios of {net.name} differ by {difference:.0e}.")
    sys.exit(0 if difference < 1e-7 else 1)
