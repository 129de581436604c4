# FORWARD
# ruff: noqa: F401
from sable.solving.controls.ranges import is_compensator
