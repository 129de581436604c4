# FORWARD: for solving/controls/shortcut.py, until it calls `solve_with_limits`.
from collections import namedtuple

Bounds = namedtuple("Bounds", "lowest_vm ends idle_angle widest_angle")
Switching = namedtuple(
    "Switching", "bus low high margin voltage_margin bounds side held round_began"
)
