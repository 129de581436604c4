# FORWARD
# ruff: noqa: F401
from sable.scenarios.columns import COST_SCALE
