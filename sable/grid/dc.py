# FORWARD
# ruff: noqa: F401
from sable.grid.estimates import DcFlow
