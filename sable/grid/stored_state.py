# FORWARD
# ruff: noqa: F401
from sable.grid.estimates import scheduled_part, stored_mismatch
