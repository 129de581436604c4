# FORWARD
# ruff: noqa: F401
from sable.studies.power_flows.statistics import reduce_chunk
