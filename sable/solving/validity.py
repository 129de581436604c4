# FORWARD
# ruff: noqa: F401
from sable.solving.inputs import refuse_degrees
