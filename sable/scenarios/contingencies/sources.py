# FORWARD
# ruff: noqa: F401
from sable.scenarios.contingencies import read_contingencies
