# FORWARD
# ruff: noqa: F401
from sable.scenarios.contingencies import Contingency, able_to_trip, whole_branch, whole_generator
