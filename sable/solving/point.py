# FORWARD
# ruff: noqa: F401
from sable.solving.model import PLACEHOLDER_VA, PLACEHOLDER_VM, OperatingPoint, Setup
