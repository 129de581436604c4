# FORWARD
# ruff: noqa: F401
from sable.solving.jacobian import ArrayJacobian as Linearised
