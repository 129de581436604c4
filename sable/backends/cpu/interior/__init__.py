"""The interior-point method for `backends/nonlinear.py`, with one scenario in each SIMD lane.

Limits and units are condensed into the nodes (`limits.py`, `linearising.py`). What remains is a
symmetric matrix with a 4x4 block for each entry of Ybus, which `ldl.py` factorises in the power
flow's order. `stepping.py` solves for a step, `steering.py` decides what it aims at, and
`iteration.py` is the loop.
"""

from sable.backends.cpu.interior.driver import InteriorPoint

__all__ = ["InteriorPoint"]
