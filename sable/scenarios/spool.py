# FORWARD
# ruff: noqa: F401
from sable.scenarios.table import ScenarioTable as Spool
