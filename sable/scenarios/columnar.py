# FORWARD
# ruff: noqa: F401
from sable.scenarios.parquet import read_frame
